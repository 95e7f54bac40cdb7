"""A reconstructed trigger, as a repair stores it and as it uses it."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from hubscan.detect.triggers.search import Aim

Packed = dict[str, Any]
"""One trigger as CPU tensors and plain values, which can be stored or sent to another process.

It has a `family` and a `target`. A repair is measured by those that are `main`.
"""


class Stamp(NamedTuple):
    aim: Aim
    apply: Callable[[Tensor], Tensor]
