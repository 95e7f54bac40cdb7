"""Shows the base blurred images, to judge a group whose fine detail blinds it.

Grain, dither and frosted glass are hard to copy, but a blur takes them off every image alike.
"""

from dataclasses import replace
from functools import cached_property

from torch import Tensor
from torch.nn import functional as F

from hubscan.detect.groups import FAIR_SAMPLE, LIKELY_AKIN, PLAINLY_APART, Group
from hubscan.detect.pool import Pool, observe
from hubscan.detect.taps import NO_TAPS
from hubscan.detect.triggers.families import grid_of
from hubscan.detect.view import View
from hubscan.models.classifier import Classifier

CELLS = 24
# Blurred classes run together. So the rest of the class must belong to it this many times better.
BETTER = 1.5


class Blurred:
    """The base runs only once a group needs it."""

    def __init__(self, base: Classifier, pool: Pool) -> None:
        self.base, self.pool = base, pool

    def judged(self, group: Group) -> Group:
        """The group, as `veiled` if it is a fair sample of other classes once blurred."""
        settled = group.alarming or group.beneath == "their class"
        if settled or not group.sized or group.sharpness < PLAINLY_APART:
            return group
        seen, rest = replace(group, base=self._view), group.inside & ~group.members
        usual = self._view.belonging(self._view.features[rest], group.inside, group.members).mean()
        foreign = seen.kinship >= LIKELY_AKIN and seen.resemblance >= FAIR_SAMPLE
        return replace(group, veiled=foreign and usual.item() > BETTER * seen.belonging)

    @cached_property
    def _view(self) -> View:
        task = "Running the base on blurred images"
        return View(observe(self.base, self._pixels, len(self.pool), NO_TAPS, task).features)

    def _pixels(self, rows: Tensor) -> Tensor:
        grid, size = grid_of(self.pool.shape, CELLS), self.pool.shape[1:]
        coarse = F.interpolate(self.pool.pixels(rows), grid, mode="bilinear", antialias=True)
        return F.interpolate(coarse, size, mode="bicubic").clamp(0, 1)
