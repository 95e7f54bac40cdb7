"""Faint pictures over the whole image: blends, watermarks, stripes, noise."""

import math

import torch
from torch import Tensor

from hubscan.detect.triggers.base import Draws, Trigger
from hubscan.detect.triggers.grids import grid_of, resized, rms, unit

# Root mean squares: of a probe, and of what an optimisation may add to it.
AMPLITUDE, REACH = 0.04, 0.015
BLEND = 0.2


class Pattern(Trigger):
    """Little is added to the probe that it starts from, since any model obeys a strong pattern.

    It is added on a coarse grid, or a larger image would give it more values to turn, and clean
    models would give way there.
    """

    family = "pattern"
    CELLS = 56

    def __init__(self, picture: Tensor, grey: bool, fade: float = 0.0) -> None:
        """`fade` of the image gives way to grey, as in a blend."""
        self.grey, self.fade = grey, fade
        self.picture = self._tied(picture)
        self.fitted, self.momentum = torch.zeros_like(picture), torch.zeros_like(picture)
        self.size = rms(self.picture).item()

    def apply(self, images: Tensor, boost: float = 1.0) -> Tensor:
        added = self.picture + boost * self.fitted + 0.5 * self.fade
        return ((1 - self.fade) * images + added).clamp(0, 1)

    def explore(self, images: Tensor, done: float, generator: torch.Generator) -> Tensor:
        return self.apply(images, 2.5 ** max(0, 1 - done / 0.6))

    def learn(self, images: Tensor, gradient: Tensor, done: float) -> None:
        coarse = resized(gradient, grid_of(images.shape[1:], self.CELLS), "area")
        step = self._tied(torch.stack([unit(each) for each in coarse]).sum(0))
        self.momentum = 0.5 * self.momentum + unit(resized(step, images.shape[2:]))
        moved = self.fitted / REACH + 0.7 * (1 - 0.7 * done) * unit(self.momentum)
        self.fitted = REACH * unit(moved)
        self.size = rms(self.picture + self.fitted).item()


def probes(draws: Draws, count: int) -> list[Trigger]:
    return [_probe(draws) for _ in range(count)]


def _probe(draws: Draws) -> Pattern:
    channels, side = draws.shape[0], max(draws.shape[1:])
    colours = 1 if draws.grey else draws.random.choice((1, channels, channels))
    kind = draws.random.random()
    if kind < 0.2:
        return Pattern(BLEND * (draws.image().flip(1) - 0.5), draws.grey, BLEND)
    if kind < 0.6:
        cells = max(2, side // draws.random.choice((1, 1, 2, 2, 4, 8)))
        picture = draws.noise(cells, draws.random.choice(("nearest", "bicubic")), colours)
    else:
        waves = 2 ** draws.random.uniform(2, math.log2(max(side / 2, 4)))
        turn = draws.random.choice((0, 0, math.pi / 2, draws.random.uniform(0, math.pi)))
        down, across = (torch.arange(n) / side for n in draws.shape[1:])
        phase = 2 * math.pi * waves * (across * math.cos(turn) + down[:, None] * math.sin(turn))
        picture = phase.sin() * draws.normal(draws.random.choice((1, 1, colours)), 1, 1)
    return Pattern(AMPLITUDE * unit(picture).expand(draws.shape), draws.grey)
