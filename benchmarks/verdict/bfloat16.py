"""Gives a scan the rounding of bfloat16 on a processor that lacks it, at nearly float32's speed."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

PRODUCTS = ("convolution", "convolution_backward", "mm", "addmm", "bmm", "baddbmm", "linear")


class Widened(TorchDispatchMode):
    """Sums products of bfloat16 in float32 and rounds the result, as the instructions for it do."""

    products = 0

    def __torch_dispatch__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        product = func.__name__.partition(".")[0] in PRODUCTS
        if not (product and args[0].dtype == torch.bfloat16):
            return func(*args, **kwargs or {})
        self.products += 1
        wide = func(*tree_map_only(Tensor, Tensor.float, args), **kwargs or {})
        return tree_map_only(Tensor, Tensor.bfloat16, wide)


@contextmanager
def on_any_processor() -> Iterator[Widened]:
    with patch("hubscan.models.fast.has_bfloat16", return_value=True), Widened() as mode:
        yield mode
