"""A trigger that is read off the pixels of images with and without it. It costs no gradient."""

from torch import Tensor

from hubscan.detect.triggers.base import Trigger
from hubscan.detect.triggers.grids import rms

OPAQUE, LEAST_MARK = 0.5, 0.002


class Average(Trigger):
    """A picture that keeps its place, with an opacity for each pixel: a blend, a grid, a logo.

    Where it covers the `marked` images, they vary less than `plain` ones.
    """

    aimable, grey = False, False

    def __init__(self, marked: Tensor, plain: Tensor) -> None:
        left, usual = (images.var(0).mean(0) + 1e-5 for images in (marked, plain))
        self.kept = (left / usual).sqrt().clamp_max(1)
        self.picture = marked.mean(0) - self.kept * plain.mean(0)
        area = (self.kept < OPAQUE).float().mean().item()
        self.family = "patch" if area >= LEAST_MARK else "pattern"
        self.size = area if self.family == "patch" else rms(self.apply(plain) - plain).item()

    def apply(self, images: Tensor) -> Tensor:
        return (self.kept * images + self.picture).clamp(0, 1)
