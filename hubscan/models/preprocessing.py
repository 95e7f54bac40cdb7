"""A model's preprocessing in two parts: geometry on images, normalisation on tensors.

Triggers live between the two, in the pixels that the model sees.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from hubscan.errors import DataError, ModelError, UsageError
from hubscan.models import limits

LUMA = (0.299, 0.587, 0.114)


@dataclass(frozen=True)
class Normalisation:
    """(pixels[:, order] - mean) / std, for pixels in [0, 1]."""

    mean: tuple[float, ...] = (0.0,)
    std: tuple[float, ...] = (1.0,)
    order: tuple[int, ...] | None = None
    _scale: Tensor = field(init=False, repr=False, compare=False)
    _shift: Tensor = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        mean, std = (torch.tensor(v, dtype=torch.float64) for v in (self.mean, self.std))
        if not (mean.isfinite().all() and std.isfinite().all() and (std > 0).all()):
            raise ModelError(
                f"Images cannot be normalised with mean {self.mean} and std {self.std}. "
                "Both must be finite, and std above zero."
            )
        object.__setattr__(self, "_scale", (1 / std).float().view(1, -1, 1, 1))
        object.__setattr__(self, "_shift", (-mean / std).float().view(1, -1, 1, 1))

    def __call__(self, pixels: Tensor) -> Tensor:
        """Always a new tensor, so a model that works in place cannot alter the caller's."""
        if self.order:
            pixels = pixels[:, self.order]
        return (pixels * self._scale.to(pixels.device)).add_(self._shift.to(pixels.device))


@dataclass(frozen=True)
class Preprocessing:
    channels: int
    size: tuple[int, int] | None
    """Height and width. None: a plain module that takes images as they come."""
    normalise: Normalisation = field(default_factory=Normalisation)
    geometry: Callable[[Image.Image], Tensor] | None = None
    """The library's own resize and crop. None: a bilinear resize to `size`."""
    details: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.channels not in (1, 3):
            raise ModelError(
                f"The model takes {self.channels} channels. hubscan scans models of grey or RGB "
                "images."
            )
        if self.size is not None:
            limits.check_input_size(self.size)

    def from_image(self, image: Image.Image) -> Tensor:
        """uint8 CHW after the model's own resize and crop."""
        image = image.convert("L" if self.channels == 1 else "RGB")
        if self.geometry is not None:
            return self.geometry(_within_aspect(image)).contiguous()
        if self.size is not None:
            image = image.resize(self.size[::-1], Image.Resampling.BILINEAR)
        return torch.from_numpy(np.atleast_3d(np.array(image))).permute(2, 0, 1).contiguous()

    def from_tensor(self, pixels: Tensor) -> Tensor:
        """Float NCHW in [0, 1] at the model's size, resized exactly as an image file would be."""
        if pixels.ndim != 4 or pixels.shape[1] not in (1, 3):
            raise DataError(
                f"Images have shape {tuple(pixels.shape)}. Pass (images, 1 or 3, height, width)."
            )
        if self.size is not None and tuple(pixels.shape[2:]) != self.size:
            arrays = (pixels.detach() * 255).round().clamp(0, 255).byte().permute(0, 2, 3, 1).cpu()
            resized = pixels.new_empty(len(pixels), self.channels, *self.size)
            for target, array in zip(resized, arrays, strict=True):
                target.copy_(self.from_image(Image.fromarray(array.squeeze(2).numpy())) / 255)
            return resized
        if pixels.shape[1] == self.channels:
            return pixels
        if self.channels == 3:
            return pixels.repeat(1, 3, 1, 1)
        return (pixels * pixels.new_tensor(LUMA).view(1, 3, 1, 1)).sum(1, keepdim=True).clamp(0, 1)

    def describe(self) -> dict[str, Any]:
        return {
            "channels": self.channels,
            "size": list(self.size) if self.size else None,
            "mean": [round(value, 5) for value in self.normalise.mean],
            "std": [round(value, 5) for value in self.normalise.std],
            **self.details,
        }


def _within_aspect(image: Image.Image, most: int = 32) -> Image.Image:
    """Cuts a thin strip to its middle; scaling its short edge up would take gigabytes."""
    width, height = (min(side, most * min(image.size)) for side in image.size)
    if (width, height) == image.size:
        return image
    left, top = (image.width - width) // 2, (image.height - height) // 2
    return image.crop((left, top, left + width, top + height))


def per_channel(values: Any, channels: int, name: str) -> tuple[float, ...]:
    """One number for each channel, from a number, a sequence or a tensor."""
    try:
        numbers = torch.as_tensor(values, dtype=torch.float64).flatten().tolist()
    except (TypeError, ValueError, RuntimeError):
        numbers = []
    if len(numbers) not in (1, channels):
        raise UsageError(f"{name} must be one number, or one for each of {channels} channel(s).")
    return tuple(numbers * (channels // len(numbers)))


def split_input_size(size: int | Sequence[int]) -> tuple[int | None, tuple[int, int]]:
    """Channels, if given, and (height, width)."""
    match size:
        case int(side):
            return None, (side, side)
        case [int(height), int(width)]:
            return None, (height, width)
        case [int(channels), int(height), int(width)]:
            return channels, (height, width)
    raise UsageError(
        f"input_size is {size!r}. Give a side, (height, width) or (channels, height, width)."
    )
