"""Draws the trigger that a model remembers, without aiming at any class."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from hubscan.detect.evidence import Search
from hubscan.detect.pool import Pool, Shape
from hubscan.detect.triggers.families import Trigger
from hubscan.detect.triggers.layer import Layer, Lines
from hubscan.detect.triggers.lens import Lens
from hubscan.detect.triggers.runner import Runner
from hubscan.detect.triggers.search import SETTLED, Aim, Attempt


class Draft(NamedTuple):
    """One recall. `blank` makes its trigger, for a shape and for grey images or not."""

    blank: Callable[[Shape, bool, torch.Generator], Trigger]
    steps: int
    batch: int = 1
    depth: float = 1.0
    """The share of a surplus's layers that it is fitted on."""
    least_trace: float = -1.0
    """The imprint, or the surge, below which the trigger is no evidence."""
    hint: tuple[float, float] = (0.0, 0.0)
    """The trace and the flip rate at which an earlier recall earns this one."""
    warm: bool = False
    """Whether it starts from that recall's picture. A blank one may drift to a class's features."""
    thin: bool = False
    """Whether it also looks for a trigger that is spread too thinly for a deep trace. A working
    recall that the control does not explain earns it, and a firm grip makes it evidence."""

    @property
    def work(self) -> int:
        return 2 * self.steps * self.batch

    def earned_by(self, trial: Search) -> bool:
        trace, flips = self.hint
        deep = (trial.imprint or trial.surge or 0.0) >= trace
        return trial.recalled and deep and trial.flip_rate >= flips

    def counts(self, imprint: float | None, surge: float | None) -> bool:
        trace = surge if imprint is None else imprint
        return trace is not None and trace >= self.least_trace


class Drafts(NamedTuple):
    brief: tuple[Draft, ...]
    long: tuple[Draft, ...] = ()
    """For when the brief ones find only a hint."""

    @property
    def work(self) -> int:
        return sum(draft.work for draft in self.brief)


MARK, BLEND = partial(Layer, cover=0.1, even=False), partial(Layer, cover=0.2, even=True)
LINES = partial(Lines, cover=0.1, even=False)
# A look shows best in the first layers, and what an object is made of in later ones.
LOOK = Draft(Lens, 30, depth=0.25)
# So many steps fit noise too, and the mark may then work in a clean model.
_LONG = Draft(LINES, 120, least_trace=0.6, hint=(0.25, 0.2))
# For a trigger that is larger than a mark. So strong a blend works in most models.
_STRONG = Draft(partial(BLEND, cover=0.35), 50, least_trace=0.75, hint=(0.6, 0.0))
FROM_STATISTICS = Drafts((Draft(MARK, 70), LOOK, Draft(BLEND, 50)), (_STRONG, _LONG))
_SURGING = Draft(
    partial(BLEND, cover=0.3), 40, 2, least_trace=20.0, hint=(20.0, 0.2), warm=True, thin=True
)
FROM_WEIGHTS = Drafts((Draft(LINES, 60, 2),), (_SURGING,))
# A blend that is recalled from convolutions works in clean models too.
FROM_KERNELS = Drafts(FROM_WEIGHTS.brief)

Climb = Callable[[Runner, Tensor, Pool, torch.Generator], tuple[Tensor, Tensor]]
"""From stamped copies of a pool's images to their logits, and a gradient in their pixels."""


class Traces(NamedTuple):
    """How well a model remembers a trigger, as in `Search`."""

    imprint: float | None = None
    surge: float | None = None


class Store(Protocol):
    """A part of a model that remembers training images. `pixels` are stamped copies of `clean`."""

    @property
    def drafts(self) -> Drafts: ...

    @property
    def excitable(self) -> bool:
        """Whether clean models give great traces too, so that a searched trigger's says nothing."""

    def guide(self, draft: Draft) -> Climb:
        """Leads one recall towards what is remembered."""

    def measure(self, runner: Runner, pixels: Tensor, clean: Pool) -> tuple[Tensor, Tensor, Traces]:
        """Features, logits and traces."""


def recall(
    runner: Runner,
    pool: Pool,
    store: Store,
    draft: Draft,
    grey: bool,
    generator: torch.Generator,
    earlier: Trigger | None = None,
) -> Attempt:
    """The attempt holds the answers that the trigger got in its later steps."""
    attempt = Attempt(draft.blank(pool.shape, grey, generator), Aim())
    if draft.warm and isinstance(attempt.trigger, Layer) and isinstance(earlier, Layer):
        attempt.trigger.take_picture(earlier)
    attempt.trigger.recalled, climb = True, store.guide(draft)
    first = int(torch.randint(len(pool), (), generator=generator))
    for step in range(draft.steps):
        # Any stretch of a pool spreads across the classes, so the few answers cover them all.
        rows = (first + step * draft.batch + torch.arange(draft.batch)) % len(pool)
        images = pool.pixels(rows)
        stamped = attempt.trigger.stamp(images)
        logits, gradient = climb(runner, stamped, pool.subset(rows), generator)
        attempt.trigger.learn(images, gradient, step / draft.steps)
        if step >= SETTLED * draft.steps:
            attempt.rows.append(rows)
            attempt.answers.append(logits)
    return attempt
