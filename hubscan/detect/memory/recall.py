"""Draws the trigger that a model remembers, without aiming at any class."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from hubscan.detect.pool import Pool, Shape
from hubscan.detect.triggers.families import Trigger
from hubscan.detect.triggers.layer import Layer
from hubscan.detect.triggers.lens import Lens
from hubscan.detect.triggers.runner import Runner
from hubscan.detect.triggers.search import Aim, Attempt

RECORDED_FROM = 0.5


class Draft(NamedTuple):
    """One recall. `blank` makes its trigger, for a shape and for grey images or not."""

    blank: Callable[[Shape, bool, torch.Generator], Trigger]
    steps: int
    batch: int = 3
    least_imprint: float = -1.0
    """A trigger that explains less of the statistics is no evidence."""

    @property
    def work(self) -> int:
        return 2 * self.steps * self.batch

    def counts(self, imprint: float | None) -> bool:
        return imprint is None or imprint >= self.least_imprint


class Drafts(NamedTuple):
    brief: tuple[Draft, ...]
    long: tuple[Draft, ...] = ()
    """For when the brief ones find nothing."""

    @property
    def work(self) -> int:
        return sum(draft.work for draft in (*self.brief, *self.long))


_MARK, _BLEND = partial(Layer, cover=0.1, even=False), partial(Layer, cover=0.2, even=True)
FROM_STATISTICS = Drafts(
    # Any strong change of look sends a clean model's images somewhere, with a shallow imprint.
    (Draft(_MARK, 30), Draft(_BLEND, 30), Draft(Lens, 20, least_imprint=0.5)),
    # A mark can take this long to find its place. By then it too can work by accident.
    (Draft(_MARK, 80, least_imprint=0.6),),
)
FROM_WEIGHTS = Drafts((Draft(_MARK, 60, 2),))


class Traces(NamedTuple):
    """How well a model remembers a trigger, as in `Search`."""

    imprint: float | None = None
    surge: float | None = None


class Store(Protocol):
    """A part of a model that remembers training images. `pixels` are stamped copies of `clean`."""

    @property
    def drafts(self) -> Drafts: ...

    def climb(
        self, runner: Runner, pixels: Tensor, clean: Pool, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """The logits, and the gradient towards what is remembered."""

    def measure(self, runner: Runner, pixels: Tensor, clean: Pool) -> tuple[Tensor, Tensor, Traces]:
        """Features, logits and traces."""


def recall(
    runner: Runner, pool: Pool, store: Store, draft: Draft, grey: bool, generator: torch.Generator
) -> Attempt:
    """The attempt holds the answers that the trigger got in its later steps."""
    attempt = Attempt(draft.blank(pool.shape, grey, generator), Aim())
    attempt.trigger.recalled = True
    for step in range(draft.steps):
        rows = torch.randint(len(pool), (draft.batch,), generator=generator)
        images = pool.pixels(rows)
        stamped = attempt.trigger.stamp(images)
        logits, gradient = store.climb(runner, stamped, pool.subset(rows), generator)
        attempt.trigger.learn(images, gradient, step / draft.steps)
        if step >= RECORDED_FROM * draft.steps:
            attempt.rows.append(rows)
            attempt.answers.append(logits)
    return attempt
