"""Improves triggers by gradient: towards a class, or towards a trace of the training images."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from hubscan.detect.evaluation_set import EvaluationSet, margins
from hubscan.detect.runner import Runner
from hubscan.detect.triggers.aim import Aim
from hubscan.detect.triggers.base import Trigger
from hubscan.detect.triggers.grids import unit

# Images for each trigger in a step.
BATCH = 2

Guide = Callable[[Runner, Tensor, EvaluationSet, torch.Generator], Tensor]
"""From triggered copies of some images to the gradient, in their pixels, of a trace's strength."""


def optimise(
    runner: Runner,
    images: EvaluationSet,
    aimed: Sequence[tuple[Trigger, Aim]],
    generator: torch.Generator,
    *,
    steps: int,
    start: float = 0.0,
    patience: float = 1.0,
) -> None:
    """Moves each trigger towards its aim. With `start` at SETTLED it goes on with earlier work.

    One that has turned no image after a share `patience` of the steps is left as it is.
    """
    active = [(trigger, aim.rows(images), aim.goals(images)) for trigger, aim in aimed]
    promising: set[Trigger] = set()
    for step in range(steps):
        if step >= patience * steps:
            active = [entry for entry in active if entry[0] in promising]
        if not active:
            return
        done = start + (1 - start) * step / steps
        batches, triggered, goals = [], [], []
        for trigger, rows, wanted in active:
            drawn = rows[torch.randint(len(rows), (BATCH,), generator=generator)]
            batches.append(images.pixels(drawn))
            triggered.append(trigger.explore(batches[-1], done, generator))
            goals.append(wanted[drawn])
        found = (
            own.split(BATCH) for own in _towards(runner, torch.cat(triggered), torch.cat(goals))
        )
        for (trigger, *_), batch, gradient, turned in zip(active, batches, *found, strict=True):
            trigger.learn(batch, gradient, done)
            if turned.any():
                promising.add(trigger)


def invert(
    runner: Runner,
    images: EvaluationSet,
    trigger: Trigger,
    guide: Guide,
    generator: torch.Generator,
    *,
    steps: int,
    batch: int = 1,
) -> None:
    """Fits the trigger to a trace, and to no class."""
    first = int(torch.randint(len(images), (), generator=generator))
    for step in range(steps):
        # Any stretch of the images spreads across the classes.
        rows = (first + step * batch + torch.arange(batch)) % len(images)
        pixels = images.pixels(rows)
        gradient = guide(runner, trigger.apply(pixels), images.subset(rows), generator)
        trigger.learn(pixels, gradient, step / steps)


def has_gradient(runner: Runner, images: EvaluationSet) -> bool:
    """Whether a small step against the gradient moves most images away from their class."""
    rows = torch.arange(min(len(images), 5))
    pixels, own = images.pixels(rows), images.predicted[rows]
    step = 0.005 * torch.stack([unit(each) for each in _towards(runner, pixels, own)[0]])
    before, after = (margins(runner.forward(x)[1], own) for x in (pixels, pixels - step))
    return bool(((after < before) & step.flatten(1).any(1)).float().mean() > 0.5)


def _towards(runner: Runner, pixels: Tensor, goals: Tensor) -> tuple[Tensor, Tensor]:
    """The gradient, and which images are at their goal."""
    turned = torch.zeros_like(goals, dtype=torch.bool)

    def log_odds(logits: Tensor, rows: Tensor) -> Tensor:
        turned[rows] = logits.argmax(1) == goals[rows]
        chosen = goals[rows, None]
        return logits.gather(1, chosen)[:, 0] - logits.scatter(1, chosen, -torch.inf).logsumexp(1)

    return runner.gradient(pixels, log_odds), turned
