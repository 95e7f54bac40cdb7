"""What can be told of any other nn.Module."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from hubscan.errors import UsageError
from hubscan.models import limits
from hubscan.models.assemble import Parts
from hubscan.models.preprocessing import Preprocessing, split_input_size


def parts(
    module: nn.Module, input_size: int | Sequence[int] | None, example: Tensor | None
) -> Parts:
    """Images reach the module as they are, resized only if `input_size` is given."""
    channels = size = None
    if input_size is not None:
        channels, size = split_input_size(input_size)
    elif example is None:
        raise UsageError("A plain module needs images or input_size=(channels, height, width).")
    limits.check_input_size(shown := size or example_size(example))
    if channels is None:
        channels = _channels(module, 3 if example is None else example.shape[-3], shown)
    details = {"source": "none" if size is None else "bilinear resize"}
    return Parts("torch", type(module).__name__, Preprocessing(channels, size, details=details))


def example_size(example: Any) -> tuple[int, int]:
    height, width = example.shape[-2:]
    return height, width


def _channels(module: nn.Module, preferred: int, size: tuple[int, int]) -> int:
    """The channel count that the module runs on. If there is none, assembling it will say so."""
    device = next(module.parameters()).device
    for channels in dict.fromkeys((preferred, 3, 1)):
        try:
            with torch.no_grad():
                module(torch.zeros(2, channels, *size, device=device))
        except Exception:
            continue
        return channels
    return preferred
