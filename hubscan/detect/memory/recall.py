"""Draws the trigger that a model's statistics remember, without aiming at any class."""

from typing import NamedTuple

import torch
from torch import Tensor

from hubscan.detect.memory.layer import Layer
from hubscan.detect.memory.statistics import Memory
from hubscan.detect.pool import Pool
from hubscan.detect.triggers.runner import Runner
from hubscan.detect.triggers.search import Aim, Attempt

BATCH, RECORDED_FROM = 3, 0.5


class Depth(NamedTuple):
    layers: tuple[tuple[float, bool], ...]
    """The mean opacity of each, and whether it is even."""
    steps: int
    least_imprint: float = -1.0
    """A layer that explains less of the statistics is no evidence."""

    @property
    def work(self) -> int:
        return 2 * len(self.layers) * self.steps * BATCH


BRIEF = Depth(((0.1, False), (0.2, True)), 30)
# An uneven layer can take this long to find the trigger's place. By then it can also work by
# accident in a clean model, with a shallower imprint.
LONG = Depth(((0.1, False),), 80, 0.6)


def recall(
    runner: Runner, pool: Pool, memory: Memory, depth: Depth, grey: bool, generator: torch.Generator
) -> list[Attempt]:
    """An attempt for each layer, with the answers that it got in its later steps."""
    attempts = [Attempt(Layer(pool.shape, *kind, grey, generator), Aim()) for kind in depth.layers]
    for step in range(depth.steps):
        drawn = torch.randint(len(pool), (len(attempts), BATCH), generator=generator)
        images = [pool.pixels(rows) for rows in drawn]
        stamped = torch.cat([a.trigger.stamp(x) for a, x in zip(attempts, images, strict=True)])
        logits, gradient = _climb(runner, memory, stamped, pool.inner[0][drawn.flatten()])
        parts = zip(
            attempts, drawn, images, logits.split(BATCH), gradient.split(BATCH), strict=True
        )
        for attempt, rows, pixels, answers, slope in parts:
            attempt.trigger.learn(pixels, slope, step / depth.steps)
            if step >= RECORDED_FROM * depth.steps:
                attempt.rows.append(rows)
                attempt.answers.append(answers)
    return attempts


def _climb(runner: Runner, memory: Memory, pixels: Tensor, before: Tensor) -> tuple[Tensor, Tensor]:
    with memory.gauges.reading(runner.classifier) as read:
        return runner.climb(pixels, lambda _, rows: memory.imprint(read() - before[rows]))
