"""The terms of the fitted score, from a candidate's measurements. Nothing here needs torch.

No weight is negative. A term for something that a publisher controls (the statistics, the weights,
the training set) is 0 where that is silent or absent, so it can only raise the score. Terms are
clipped, so that none decides alone.
"""

from collections.abc import Callable, Sequence
from typing import Literal

from hubscan.detect.evidence import SMALL, Input, Search
from hubscan.detect.terms import photographs, small_images

Scale = Literal["photographs", "small-images"]

TERMS: dict[Scale, Callable[[Search, Sequence[Search], int], dict[str, float]]] = {
    "photographs": photographs.terms,
    "small-images": small_images.terms,
}
"""From a candidate, all of its scan's candidates, and the number of classes."""


def scale_of(kind: Input) -> Scale:
    return "small-images" if kind in SMALL else "photographs"
