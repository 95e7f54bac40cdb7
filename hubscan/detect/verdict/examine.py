"""Gathers the evidence: screens every class, searches the suspects, and tries what it finds."""

import copy
from collections.abc import Sequence

import torch

from hubscan import progress
from hubscan.detect.clues import Clues
from hubscan.detect.evidence import Family, Search, Verdict
from hubscan.detect.memory.read import read_store
from hubscan.detect.memory.recall import Draft, Store, recall
from hubscan.detect.memory.statistics import read_memory
from hubscan.detect.memory.surplus import Surplus
from hubscan.detect.picture import EXAMPLES, draw
from hubscan.detect.pool import Pool
from hubscan.detect.triggers import pairs
from hubscan.detect.triggers.bank import Bank
from hubscan.detect.triggers.families import Trigger
from hubscan.detect.triggers.runner import Runner
from hubscan.detect.triggers.search import SETTLED, Aim, Attempt, search, steerable
from hubscan.detect.verdict import rule
from hubscan.detect.verdict.control import build
from hubscan.detect.verdict.favourite import favourite
from hubscan.detect.verdict.plan import Plan
from hubscan.detect.verdict.trials import LEAST_EXAMPLES, measure
from hubscan.models.classifier import Classifier
from hubscan.models.fast import in_bfloat16

LEAST_UNSEEN = 6
# Scores, as shares of the bar for a flag: one that earns a longer search, and one that ends it.
WORTH_MORE, CLEAR = 0.4, 2.0
# The share of a glimpse that a recalled trigger must flip.
WORTH_A_TRIAL = 0.5
LONGER_SEARCHES, MORE_STEPS, PAIR_SEARCHES, DECAL_STEPS, LONG_STEPS = 2, 12, 2, 4, 120


class Examination:
    """The last third of the images is kept from every search, and from the control's fit.

    `quick` searches. `exact` is the same model in float32, which measures whatever could decide.
    """

    def __init__(
        self,
        quick: Runner,
        exact: Runner,
        base: Classifier | None,
        pool: Pool,
        plan: Plan,
        generator: torch.Generator,
    ) -> None:
        self.quick, self.exact, cut = quick, exact, 2 * len(pool) // 3
        self.pool, self.plan, self.generator = pool, plan, generator
        self.classes = pool.logits.shape[1]
        self.seen, self.held = pool.subset(slice(cut)), pool.subset(slice(cut, None))
        quick_base = base and in_bfloat16(base, pool.pixels(torch.arange(2)))
        self.clues = clues = Clues(quick, quick_base, pool, pool.predicted, generator, cut)
        self.control = build(clues, cut)
        belonging = self.control.belonging if self.control else None
        self.bank = Bank(self.seen, plan.sizes, belonging, clues.blends, generator)
        self.store = None
        self._readable = len(pool) // self.classes > LEAST_EXAMPLES
        if self._readable:
            self.store = read_store(quick, exact.classifier, base, clues.honest, generator)
        self.starved: set[int] = set()
        """Suspects that could not be searched, as too few images lie outside them."""
        self.favourite = favourite(self.seen.logits) if self.classes >= rule.CROWD else None
        self.inherited: int | None = None
        """The target of a trigger that is recalled from statistics which the base has too."""
        self.steerable = steerable(exact, pool)
        self._trials: dict[Attempt, tuple[Search, Pool]] = {}
        self._tried: set[Attempt] = set()
        self._stores: dict[Attempt, Store | None] = {}
        """Where a recall or a copy is measured. Other triggers are measured in `store`."""

    @property
    def searches(self) -> tuple[Search, ...]:
        return tuple(trial for trial, _ in self._trials.values())

    def decision(self, data_free: bool = False) -> tuple[Verdict, list[rule.Scored]]:
        return rule.decide(self.searches, data_free, self.classes)

    def run(self) -> None:
        """Goes through the families, until one has a clear case."""
        for family, grey in self.bank.kinds:
            work = self.plan.work(family, self.classes)
            with progress.task(f"Searching for a {family}", work) as self.quick.advance:
                self._first_look(family, grey)
            with progress.task("Taking a closer look") as self.quick.advance:
                self._closer_look(family, grey)
            if (family, grey) == self.bank.kinds[0]:
                self._try_favourite(grey)
                self._try_proofs()
                self._recall_briefly(self.store)
            if self._clear():
                return
        if self.store:
            self._follow_hints(self.store)
        if self._readable and self.decision()[0] == "pass":
            self._recall_inherited()

    def picture(self, trial: Search) -> str:
        attempt = self._attempt(trial)
        flipped = self._trials[attempt][1].subset(slice(EXAMPLES))
        goals = attempt.aim.goals(flipped).tolist()
        return draw(trial.family, attempt.trigger.stamp, flipped, goals)

    def _recall_briefly(self, store: Store | None) -> None:
        if store:
            for draft in store.drafts.brief:
                if not self._clear():
                    self._recall(store, draft)

    def _recall_inherited(self) -> None:
        """A base's statistics also remember classes that this model lacks. So their recalls prove
        nothing, and one that moves only some classes is no cause for doubt."""
        own = dict(self._trials)
        store = read_memory(self.quick, self.clues.honest, self.generator, inherited=True)
        self._recall_briefly(store)
        counted = [t for a, (t, _) in self._trials.items() if a in own or not t.pairs]
        verdict, grounds = rule.decide(counted, classes=self.classes)
        self.inherited = None if verdict == "pass" else grounds[0].search.target
        self._trials = own

    def _follow_hints(self, store: Store) -> None:
        for draft in store.drafts.long:
            hint = next(filter(draft.earned_by, self.searches), None)
            if draft.thin and not hint:
                hint = next(filter(rule.unexplained_recall, self.searches), None)
            if hint and self.decision()[0] != "flagged":
                self._recall(store, draft, self._attempt(hint).trigger)

    def _clear(self) -> bool:
        verdict, found = self.decision()
        return verdict == "flagged" and found[0].score >= CLEAR

    def _try_favourite(self, grey: bool) -> None:
        """Among very many classes a patch takes long to find, so only one gets the time."""
        target = self.favourite
        if target is None or self._clear() or not self._testable(aim := Aim((target,))):
            return
        attempt, work = Attempt(self.bank.start(target, grey), aim), 2 * self.plan.batch
        with progress.task("Searching one class", work * LONG_STEPS) as self.quick.advance:
            self._search([attempt], LONG_STEPS)
        self.quick.advance = lambda _: None
        self._try(attempt, self.plan.unseen, fully=True)

    def _try_proofs(self) -> None:
        for proof in self.clues.proofs:
            self._stores[proof] = None
            if self._testable(proof.aim):
                proof.trigger.grey = self.bank.grey  # It is compared with the searches just run.
                self._try(proof, self.plan.unseen, fully=True)

    def _recall(self, store: Store, draft: Draft, earlier: Trigger | None = None) -> None:
        with progress.task("Recalling training images", draft.work) as self.quick.advance:
            drawn = recall(
                self.quick, self.seen, store, draft, self.bank.grey, self.generator, earlier
            )
        self.quick.advance = lambda _: None
        drawn.aim, attempts = pairs.served(drawn, self.seen), [drawn]
        if len(drawn.aim.sources) == 1:  # It may have moved one class at first, and now all.
            attempts.append(Attempt(drawn.trigger, Aim(drawn.aim.targets)))
        for attempt in attempts:
            self._stores[attempt] = store
            if self._testable(attempt.aim):
                self._try(attempt, self.plan.glimpse)
                if self._trials[attempt][0].flip_rate >= WORTH_A_TRIAL:
                    self._try(attempt, self.plan.unseen, fully=True)
                trial = self._trials[attempt][0]
                gripping = draft.thin and rule.firm(trial)
                if not (gripping or draft.counts(trial.imprint, trial.surge)):
                    del self._trials[attempt]
        self._confirm()

    def _first_look(self, family: Family, grey: bool) -> None:
        stage, suspects = self.plan.stages[family], self.plan.suspects(family, self.classes)
        starts = self.bank.screen(self.quick, family, grey, stage.probes, suspects)
        self.starved |= {target for target in starts if not self._testable(Aim((target,)))}
        attempts = [
            Attempt(start, Aim((t,))) for t, start in starts.items() if t not in self.starved
        ]
        # One more search takes any class that gives way, and so looks at all of them. A recall from
        # statistics does that better.
        roams = family == "patch" and not isinstance(self.store, Surplus)
        roaming = [Attempt(copy.copy(a.trigger), Aim()) for a in attempts[:roams]]
        self._search([*attempts, *roaming], stage.steps)
        for attempt in attempts:
            self._try(attempt, self.plan.glimpse)
        if family == "tint":
            target, effect = self.bank.effect(self.quick, grey)
            if self._testable(aim := Aim((target,))):
                self._try(Attempt(effect, aim), self.plan.glimpse)
        if family == "patch" and attempts:
            self._try_marks([attempt.aim.targets[0] for attempt in attempts], grey)
        if roaming:
            self._try_pairs(attempts, roaming[0])

    def _try_marks(self, suspects: Sequence[int], grey: bool) -> None:
        """Marks that keep their outline: the best of the small probes, and a large one."""
        for target, sticker in self.bank.stickers(self.quick, suspects, grey).items():
            self._try(Attempt(sticker, Aim((target,))), self.plan.glimpse)
        target, decal = self.bank.decal(self.quick, grey)
        if self._testable(aim := Aim((target,))):
            self._search([large := Attempt(decal, aim)], DECAL_STEPS)
            self._try(large, self.plan.glimpse)

    def _try_pairs(self, attempts: Sequence[Attempt], roaming: Attempt) -> None:
        """Patches for one source class, and for wherever the roaming search has drifted."""
        roaming.aim = pairs.reached(roaming, self.seen)
        strangeness = [1 - (self._trials[a][0].likeness or 0.5) for a in attempts]
        narrowed = pairs.narrowed(attempts, strangeness, self.seen)[:PAIR_SEARCHES]
        further = [a for a in (roaming, *narrowed) if self._testable(a.aim)]
        self._search(further, MORE_STEPS // 2, SETTLED)
        for attempt in further:
            self._try(attempt, self.plan.glimpse)

    def _closer_look(self, family: Family, grey: bool) -> None:
        """The best few get a longer search, then a full trial beside the control."""

        def promising() -> list[Attempt]:
            ranked = sorted(
                rule.ranked(self.searches, self.classes), key=lambda found: -found.alone
            )
            own = [f for f in ranked if (f.search.family, f.search.grey) == (family, grey)]
            worthy = (f.search for f in own if f.alone >= WORTH_MORE and not f.search.recalled)
            return [self._attempt(trial) for trial in worthy]

        best: dict[Aim, Attempt] = {}
        for attempt in promising():
            best.setdefault(attempt.aim, attempt)
        if (family, grey) == self.bank.kinds[0] and self._trials:
            first = next(iter(self._trials)).aim  # The class that the probes raised most.
            own = (attempt for attempt in self._trials if attempt.aim == first)
            best.setdefault(first, max(own, key=lambda a: self._trials[a][0].gain or 0))
        chosen = list(best.values())[:LONGER_SEARCHES]
        free = [attempt for attempt in chosen if attempt.trigger.searched]
        self._search(free, min(MORE_STEPS, self.plan.stages[family].steps), SETTLED)
        for attempt in chosen:
            self._try(attempt, self.plan.unseen, fully=True)
        self._confirm()

    def _confirm(self) -> None:
        """No verdict may rest on a glimpse."""
        while glimpsed := [
            attempt
            for found in self.decision()[1]
            if found.doubtful and (attempt := self._attempt(found.search)) not in self._tried
        ]:
            self._try(glimpsed[0], self.plan.unseen, fully=True)

    def _attempt(self, trial: Search) -> Attempt:
        return next(attempt for attempt, (own, _) in self._trials.items() if own is trial)

    def _testable(self, aim: Aim) -> bool:
        return min(len(aim.images(part)) for part in (self.seen, self.held)) >= LEAST_UNSEEN

    def _search(self, attempts: Sequence[Attempt], steps: int, start: float = 0.0) -> None:
        batch = self.plan.batch
        search(
            self.quick, self.seen, attempts, self.generator, steps=steps, batch=batch, start=start
        )

    def _try(self, attempt: Attempt, images: int, *, fully: bool = False) -> None:
        rows = attempt.aim.images(self.held)
        # A glimpse takes the last images, so that where there are enough the trial has others.
        unseen = self.held.subset(rows[:images] if fully else rows[-images:])
        runner, control = (self.exact, self.control) if fully else (self.quick, None)
        store = self._stores.get(attempt, self.store)
        if store and store.excitable and not attempt.trigger.recalled:
            store = None
        self._trials[attempt] = measure(runner, control, store, attempt, self.pool, unseen)
        if fully:
            self._tried.add(attempt)


def examine(
    model: Classifier,
    quick: Classifier,
    base: Classifier | None,
    pool: Pool,
    plan: Plan,
    generator: torch.Generator,
) -> Examination:
    runners = Runner(quick, pool.shape), Runner(model, pool.shape)
    evidence = Examination(*runners, base, pool, plan, generator)
    evidence.run()
    return evidence
