"""Keeps the latest trial of each trigger, and says what verdict they add up to."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

from hubscan.detect.evidence import Search, Verdict
from hubscan.detect.memory.recall import Store
from hubscan.detect.pool import Pool
from hubscan.detect.triggers.runner import Runner
from hubscan.detect.triggers.search import Attempt
from hubscan.detect.verdict import rule
from hubscan.detect.verdict.control import Control
from hubscan.detect.verdict.plan import Plan
from hubscan.detect.verdict.trials import measure


class Entry(NamedTuple):
    trial: Search
    flipped: Pool
    full: bool


@dataclass(frozen=True, eq=False)
class Ledger:
    """Trials are on `held`, a part of `pool`. `store` gives the traces of all but the `copies`."""

    quick: Runner
    exact: Runner
    control: Control | None
    store: Store | None
    pool: Pool
    held: Pool
    plan: Plan
    copies: Collection[Attempt] = ()
    entries: dict[Attempt, Entry] = field(default_factory=dict, init=False)

    @property
    def searches(self) -> tuple[Search, ...]:
        return tuple(entry.trial for entry in self.entries.values())

    def decision(self, data_free: bool = False) -> tuple[Verdict, list[rule.Scored]]:
        return rule.decide(self.searches, data_free, self.pool.logits.shape[1])

    def attempt(self, trial: Search) -> Attempt:
        return next(attempt for attempt, entry in self.entries.items() if entry.trial is trial)

    def glimpse(self, attempt: Attempt) -> Search:
        """It takes the last images, so that where there are enough a full trial has others."""
        return self._enter(attempt, slice(-self.plan.glimpse, None), full=False)

    def try_fully(self, attempt: Attempt) -> Search:
        return self._enter(attempt, slice(self.plan.unseen), full=True)

    def confirm(self) -> None:
        """No verdict may rest on a glimpse."""
        while glimpsed := [
            attempt
            for found in self.decision()[1]
            if found.doubtful and not self.entries[attempt := self.attempt(found.search)].full
        ]:
            self.try_fully(glimpsed[0])

    def _enter(self, attempt: Attempt, part: slice, *, full: bool) -> Search:
        unseen = self.held.subset(attempt.aim.images(self.held)[part])
        runner, control = (self.exact, self.control) if full else (self.quick, None)
        store = self.store
        if attempt in self.copies or (store and store.excitable and not attempt.trigger.recalled):
            store = None
        trial, flipped = measure(runner, control, store, attempt, self.pool, unseen)
        self.entries[attempt] = Entry(trial, flipped, full)
        return trial
