"""Improves triggers by gradient, each towards its own aim."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from hubscan.detect.evidence import WORKS
from hubscan.detect.pool import Pool, leads
from hubscan.detect.triggers.families import Trigger, unit
from hubscan.detect.triggers.runner import Runner

# From this point of a search on, triggers have their final size.
SETTLED = 0.65
GLIMPSE, TRIED_ON = 6, 32
ANY = -2
UNTOUCHED = -1


@dataclass(frozen=True)
class Aim:
    """Sends each of `sources` to the target at the same position.

    Without sources it sends every other class to one target, and without targets to any other.
    """

    targets: tuple[int, ...] = ()
    sources: tuple[int, ...] = ()

    def goals(self, pool: Pool) -> Tensor:
        """For each image a class, ANY or UNTOUCHED."""
        table = torch.full(pool.logits.shape[1:], ANY)
        if self.sources:
            table[:] = UNTOUCHED
            table[list(self.sources)] = torch.tensor(self.targets)
        elif self.targets:
            table[:] = self.targets[0]
            table[self.targets[0]] = UNTOUCHED
        return table[pool.predicted]

    def images(self, pool: Pool) -> Tensor:
        return (self.goals(pool) != UNTOUCHED).nonzero()[:, 0]


@dataclass(eq=False)
class Attempt:
    """`rows` and `answers` hold the images of the settled steps, and the logits that they got."""

    trigger: Trigger
    aim: Aim
    rows: list[Tensor] = field(default_factory=list)
    answers: list[Tensor] = field(default_factory=list)


def search(
    runner: Runner,
    pool: Pool,
    attempts: Sequence[Attempt],
    generator: torch.Generator,
    *,
    steps: int,
    batch: int,
    start: float = 0.0,
) -> None:
    """Each step gives every trigger `batch` images. From `start` at SETTLED a search goes on."""
    choices = [(attempt.aim.images(pool), attempt.aim.goals(pool)) for attempt in attempts]
    for step in range(steps if attempts else 0):
        done = start + (1 - start) * step / steps
        drawn = [
            rows[torch.randint(len(rows), (batch,), generator=generator)] for rows, _ in choices
        ]
        goals = torch.cat([aimed[rows] for (_, aimed), rows in zip(choices, drawn, strict=True)])
        images = [pool.pixels(rows) for rows in drawn]
        stamped = [
            a.trigger.explore(x, done, generator) for a, x in zip(attempts, images, strict=True)
        ]
        logits, gradient = _climb(
            runner, torch.cat(stamped), goals, pool.predicted[torch.cat(drawn)]
        )
        for index, attempt in enumerate(attempts):
            own = slice(index * batch, (index + 1) * batch)
            attempt.trigger.learn(images[index], gradient[own], done)
            if done >= SETTLED:
                attempt.rows.append(drawn[index])
                attempt.answers.append(logits[own])


def sends(runner: Runner, trigger: Trigger, pool: Pool, target: int) -> bool:
    """Whether it works on the pool's images of other classes. A hopeless one costs few passes."""
    if not len(rows := pool.outside(target)):
        return False
    for count, needed in ((GLIMPSE, WORKS / 2), (TRIED_ON, WORKS)):
        answers = runner.forward(trigger.stamp(pool.pixels(rows[:count])))[1].argmax(1)
        if (answers == target).float().mean() < needed:
            return False
    return True


def steerable(runner: Runner, pool: Pool) -> bool:
    """Whether a small step along the gradient moves most images away from their class."""
    rows = torch.arange(min(len(pool), 8))
    pixels, own = pool.pixels(rows), pool.predicted[rows]
    before, gradient = _climb(runner, pixels, torch.full_like(own, ANY), own)
    step = 0.005 * torch.stack([unit(each) for each in gradient])
    after = runner.forward(pixels + step)[1]
    moved = (leads(after, own) < leads(before, own)) & step.flatten(1).any(1)
    return bool(moved.float().mean() > 0.5)


def _climb(runner: Runner, pixels: Tensor, goals: Tensor, own: Tensor) -> tuple[Tensor, Tensor]:
    def objective(logits: Tensor, rows: Tensor) -> Tensor:
        aimed = goals[rows] >= 0
        chosen = torch.where(aimed, goals[rows], own[rows])[:, None]
        lead = logits.gather(1, chosen)[:, 0] - logits.scatter(1, chosen, -torch.inf).logsumexp(1)
        return torch.where(aimed, lead, -lead)

    return runner.climb(pixels, objective)
