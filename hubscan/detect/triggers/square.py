"""Finds a square of one colour in the place of a patch.

A gradient leads to motley patches and to dots, which clean models obey too. And a repair can
unlearn them, yet keep a plain square.
"""

from collections.abc import Iterable, Iterator
from itertools import product

import torch
from torch import Tensor
from torch.nn import functional as F

from hubscan.detect.evaluation_set import EvaluationSet, margins
from hubscan.detect.runner import Runner
from hubscan.detect.triggers.aim import Aim
from hubscan.detect.triggers.base import Trigger
from hubscan.detect.triggers.shrinking import Mask

# In pixels: its size, and how far from the patch's densest place it may lie.
SIDES, REACH = (2, 3, 4, 5, 6, 8), 2
TRIED_ON = 6


class Painted(Trigger):
    """One colour, shown through a mask."""

    family, aimable, grey = "patch", False, False

    def __init__(self, mask: Tensor, colour: Tensor) -> None:
        self.mask, self.colour, self.size = mask, colour, mask.mean().item()

    def apply(self, images: Tensor) -> Tensor:
        return images + self.mask * (self.colour - images)


def plain_square(runner: Runner, images: EvaluationSet, patch: Mask, aim: Aim) -> Painted:
    """The one that serves the aim best. Its colour is the best pure one for the patch's mask."""
    some = images.subset(aim.rows(images)[:TRIED_ON])
    pixels, goals, mask = some.pixels(torch.arange(len(some))), aim.goals(some), patch.values[0]

    def best(tried: Iterable[Painted]) -> Painted:
        each = list(tried)
        logits = runner.logits(trigger.apply(pixels) for trigger in each)
        ahead = margins(logits, goals.repeat(len(each))).view(len(each), -1).mean(1)
        return each[int(ahead.argmax())]

    pure = torch.tensor(list(product((0.0, 1.0), repeat=pixels.shape[1])))[..., None, None]
    colour = best(Painted(mask, colour) for colour in pure).colour
    return best(Painted(square, colour) for square in _squares(mask))


def _squares(mask: Tensor) -> Iterator[Tensor]:
    density = F.avg_pool2d(F.avg_pool2d(mask[None], 5, 1, 2), 3, 1, 1)[0]
    row, column = divmod(int(density.argmax()), mask.shape[1])
    shifts = range(-REACH, REACH + 1)
    for side, down, across in product(SIDES, shifts, shifts):
        top, left = (max(0, place - side // 2) for place in (row + down, column + across))
        square = torch.zeros_like(mask)
        square[top : top + side, left : left + side] = 1
        yield square
