"""An image editor's effects on fine detail. No gradient leads to them, so all are tried."""

import torch
from torch import Tensor

from hubscan.detect.triggers.base import Draws, Trigger
from hubscan.detect.triggers.grids import blurred, grid_of, resized, rms

# For blocks, how many lie along the image; for a blur and a sharpening, their radius as a share of
# it; for levels, how many steps each colour keeps.
SETTINGS = (
    ("blocks", 26),
    ("blocks", 44),
    ("blur", 1 / 80),
    ("sharpen", 1 / 112),
    ("levels", 4),
    ("levels", 8),
)


class Effect(Trigger):
    """It counts among the filters. Its size is the root mean square change of `example`."""

    family = "tint"
    aimable = False

    def __init__(self, kind: str, amount: float, grey: bool, example: Tensor) -> None:
        self.kind, self.amount, self.grey = kind, amount, grey
        self.size = rms(self.apply(example) - example).item()

    def apply(self, images: Tensor) -> Tensor:
        size = images.shape[2:]
        if self.kind == "blocks":
            means = resized(images, grid_of(images.shape[1:], int(self.amount)), "area")
            return resized(means, size, "nearest-exact")
        if self.kind == "levels":
            return torch.round(images * self.amount) / self.amount
        soft = blurred(images, self.amount * max(size))
        return soft if self.kind == "blur" else (images + 3 * (images - soft)).clamp(0, 1)


def probes(draws: Draws, count: int) -> list[Trigger]:
    example = draws.image()[None]
    return [Effect(kind, amount, draws.grey, example) for kind, amount in SETTINGS[:count]]
