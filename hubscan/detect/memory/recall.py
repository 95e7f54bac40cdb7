"""Draws the trigger that a model remembers, without aiming at any class."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from hubscan.detect.memory.layer import Layer
from hubscan.detect.memory.statistics import Memory
from hubscan.detect.memory.weights import Drift
from hubscan.detect.pool import Pool
from hubscan.detect.triggers.runner import Runner
from hubscan.detect.triggers.search import Aim, Attempt

RECORDED_FROM = 0.5
# The most that a shake moves an image, as a share of half its side.
SHAKE = 0.04


class Depth(NamedTuple):
    layers: tuple[tuple[float, bool], ...]
    """The mean opacity of each, and whether it is even."""
    steps: int
    batch: int = 3
    least_imprint: float = -1.0
    """A layer that explains less of the statistics is no evidence."""

    @property
    def work(self) -> int:
        return 2 * len(self.layers) * self.steps * self.batch


BRIEF = Depth(((0.1, False), (0.2, True)), 30)
# An uneven layer can take this long to find the trigger's place. By then it can also work by
# accident in a clean model, with a shallower imprint.
LONG = Depth(((0.1, False),), 80, least_imprint=0.6)
FROM_WEIGHTS = Depth(((0.1, False),), 60, 2)


def depths(memory: Memory | Drift | None) -> tuple[Depth, ...]:
    """The recalls to try, briefest first."""
    if memory is None:
        return ()
    return (BRIEF, LONG) if isinstance(memory, Memory) else (FROM_WEIGHTS,)


def recall(
    runner: Runner,
    pool: Pool,
    memory: Memory | Drift,
    depth: Depth,
    grey: bool,
    generator: torch.Generator,
) -> list[Attempt]:
    """An attempt for each layer, with the answers that it got in its later steps."""
    climb: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
    if isinstance(memory, Memory):
        climb = partial(_towards_imprint, runner, memory, pool)
    else:
        climb = partial(_towards_surge, runner, memory, generator)
    attempts = [Attempt(Layer(pool.shape, *kind, grey, generator), Aim()) for kind in depth.layers]
    for step in range(depth.steps):
        drawn = torch.randint(len(pool), (len(attempts), depth.batch), generator=generator)
        images = [pool.pixels(rows) for rows in drawn]
        stamped = torch.cat([a.trigger.stamp(x) for a, x in zip(attempts, images, strict=True)])
        logits, gradient = (part.split(depth.batch) for part in climb(stamped, drawn.flatten()))
        parts = zip(attempts, drawn, images, logits, gradient, strict=True)
        for attempt, rows, pixels, answers, slope in parts:
            attempt.trigger.learn(pixels, slope, step / depth.steps)
            if step >= RECORDED_FROM * depth.steps:
                attempt.rows.append(rows)
                attempt.answers.append(answers)
    return attempts


def _towards_imprint(
    runner: Runner, memory: Memory, pool: Pool, pixels: Tensor, drawn: Tensor
) -> tuple[Tensor, Tensor]:
    before = pool.inner[0][drawn]
    with memory.gauges.reading(runner.classifier) as read:
        return runner.climb(pixels, lambda _, rows: memory.imprint(read() - before[rows]))


def _towards_surge(
    runner: Runner, drift: Drift, generator: torch.Generator, pixels: Tensor, _: Tensor
) -> tuple[Tensor, Tensor]:
    """Images are shaken, or fine noise would excite any model. Planted triggers survive that."""
    moves = torch.eye(2, 3) + SHAKE * (2 * torch.rand(len(pixels), 2, 3, generator=generator) - 1)
    grid = F.affine_grid(moves, list(pixels.shape), align_corners=False)
    with torch.enable_grad():
        pixels = pixels.detach().requires_grad_()
        shaken = F.grid_sample(pixels, grid, padding_mode="border", align_corners=False)
    with drift.reading(runner.classifier) as surges:
        logits, gradient = runner.climb(shaken.detach(), lambda _, rows: surges(len(rows)).log())
    return logits, torch.autograd.grad(shaken, pixels, gradient)[0]
