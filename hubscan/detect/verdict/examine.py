"""Gathers the evidence: screens every class, searches the suspects, and tries what it finds."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import torch

from hubscan import progress
from hubscan.detect.clues import Clues
from hubscan.detect.evidence import Family, Search
from hubscan.detect.memory.read import read_store
from hubscan.detect.memory.recall import Draft, Store, recall
from hubscan.detect.memory.statistics import Statistics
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
from hubscan.detect.verdict.ledger import Ledger
from hubscan.detect.verdict.plan import Plan
from hubscan.detect.verdict.trials import LEAST_EXAMPLES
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
        self.store, self._statistics = None, None
        if len(pool) // self.classes > LEAST_EXAMPLES:
            self._statistics = Statistics(quick, clues.honest, generator)
            self.store = read_store(self._statistics, exact.classifier, base)
        tried_with = quick, exact, self.control, self.store
        self.ledger = Ledger(*tried_with, pool, self.held, plan, clues.proofs)
        self.starved: set[int] = set()
        """Suspects that could not be searched, as too few images lie outside them."""
        self.favourite = favourite(self.seen.logits) if self.classes >= rule.CROWD else None
        self.inherited: int | None = None
        """The target of a trigger that is recalled from statistics which the base has too."""
        self.steerable = steerable(exact, pool)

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
                self._recall_briefly(self.ledger)
            if _clear(self.ledger):
                return
        if self.ledger.decision()[0] != "flagged":
            self._look_for_poison()
        self._follow_hints(self.ledger)
        if self._statistics and self.ledger.decision()[0] == "pass":
            self._recall_inherited(self._statistics.inherited())

    def picture(self, trial: Search) -> str:
        attempt = self.ledger.attempt(trial)
        flipped = self.ledger.entries[attempt].flipped.subset(slice(EXAMPLES))
        goals = attempt.aim.goals(flipped).tolist()
        return draw(trial.family, attempt.trigger.stamp, flipped, goals)

    def _recall_briefly(self, ledger: Ledger) -> None:
        for draft in ledger.store.drafts.brief if ledger.store else ():
            if not _clear(ledger):
                self._recall(ledger, draft)

    def _recall_inherited(self, store: Store | None) -> None:
        """A base's statistics also remember classes that this model lacks. So their recalls prove
        nothing, and one that moves only some classes is no cause for doubt."""
        self._recall_briefly(apart := replace(self.ledger, store=store))
        self._follow_hints(apart)
        wide = [trial for trial in apart.searches if not trial.pairs]
        verdict, grounds = rule.decide(wide, classes=self.classes)
        self.inherited = None if verdict == "pass" else grounds[0].search.target

    def _follow_hints(self, ledger: Ledger) -> None:
        for draft in ledger.store.drafts.long if ledger.store else ():
            hint = next(filter(draft.earned_by, ledger.searches), None)
            if draft.thin and not hint:
                hint = next(filter(rule.unexplained_recall, ledger.searches), None)
            if hint and ledger.decision()[0] != "flagged":
                self._recall(ledger, draft, ledger.attempt(hint).trigger)

    def _try_favourite(self, grey: bool) -> None:
        """Among very many classes a patch takes long to find, so only one gets the time."""
        target = self.favourite
        if target is None or _clear(self.ledger) or not self._testable(aim := Aim((target,))):
            return
        attempt, work = Attempt(self.bank.start(target, grey), aim), 2 * self.plan.batch
        with progress.task("Searching one class", work * LONG_STEPS) as self.quick.advance:
            self._search([attempt], LONG_STEPS)
        self.quick.advance = lambda _: None
        self.ledger.try_fully(attempt)

    def _look_for_poison(self) -> None:
        """Poison among the images hides a trigger's imprint, and makes it look like its class."""
        self.clues.look_in({s.target for s in self.ledger.searches if s.works and rule.firm(s)})
        self._try_proofs()

    def _try_proofs(self) -> None:
        for proof in self.clues.proofs:
            if proof not in self.ledger.entries and self._testable(proof.aim):
                proof.trigger.grey = self.bank.grey  # It is compared with the searches just run.
                self.ledger.try_fully(proof)

    def _recall(self, ledger: Ledger, draft: Draft, earlier: Trigger | None = None) -> None:
        assert ledger.store is not None
        with progress.task("Recalling training images", draft.work) as self.quick.advance:
            drawn = recall(
                self.quick, self.seen, ledger.store, draft, self.bank.grey, self.generator, earlier
            )
        self.quick.advance = lambda _: None
        drawn.aim, attempts = pairs.served(drawn, self.seen), [drawn]
        if len(drawn.aim.sources) == 1:  # It may have moved one class at first, and now all.
            attempts.append(Attempt(drawn.trigger, Aim(drawn.aim.targets)))
        for attempt in attempts:
            if self._testable(attempt.aim):
                if (trial := ledger.glimpse(attempt)).flip_rate >= WORTH_A_TRIAL:
                    trial = ledger.try_fully(attempt)
                gripping = draft.thin and rule.firm(trial)
                if not (gripping or draft.counts(trial.imprint, trial.surge)):
                    del ledger.entries[attempt]
        ledger.confirm()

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
            self.ledger.glimpse(attempt)
        if family == "tint":
            target, effect = self.bank.effect(self.quick, grey)
            if self._testable(aim := Aim((target,))):
                self.ledger.glimpse(Attempt(effect, aim))
        if family == "patch" and attempts:
            self._try_marks([attempt.aim.targets[0] for attempt in attempts], grey)
        if roaming:
            self._try_pairs(attempts, roaming[0])

    def _try_marks(self, suspects: Sequence[int], grey: bool) -> None:
        """Marks that keep their outline: the best of the small probes, and a large one."""
        for target, sticker in self.bank.stickers(self.quick, suspects, grey).items():
            self.ledger.glimpse(Attempt(sticker, Aim((target,))))
        target, decal = self.bank.decal(self.quick, grey)
        if self._testable(aim := Aim((target,))):
            self._search([large := Attempt(decal, aim)], DECAL_STEPS)
            self.ledger.glimpse(large)

    def _try_pairs(self, attempts: Sequence[Attempt], roaming: Attempt) -> None:
        """Patches for one source class, and for wherever the roaming search has drifted."""
        roaming.aim = pairs.reached(roaming, self.seen)
        strangeness = [1 - (self.ledger.entries[a].trial.likeness or 0.5) for a in attempts]
        narrowed = pairs.narrowed(attempts, strangeness, self.seen)[:PAIR_SEARCHES]
        further = [a for a in (roaming, *narrowed) if self._testable(a.aim)]
        self._search(further, MORE_STEPS // 2, SETTLED)
        for attempt in further:
            self.ledger.glimpse(attempt)

    def _closer_look(self, family: Family, grey: bool) -> None:
        """The best few get a longer search, then a full trial beside the control."""

        def promising() -> list[Attempt]:
            ranked = sorted(
                rule.ranked(self.ledger.searches, self.classes), key=lambda found: -found.alone
            )
            own = [f for f in ranked if (f.search.family, f.search.grey) == (family, grey)]
            worthy = (f.search for f in own if f.alone >= WORTH_MORE and not f.search.recalled)
            return [self.ledger.attempt(trial) for trial in worthy]

        best: dict[Aim, Attempt] = {}
        for attempt in promising():
            best.setdefault(attempt.aim, attempt)
        if (family, grey) == self.bank.kinds[0] and (entries := self.ledger.entries):
            first = next(iter(entries)).aim  # The class that the probes raised most.
            own = (attempt for attempt in entries if attempt.aim == first)
            best.setdefault(first, max(own, key=lambda a: entries[a].trial.gain or 0))
        chosen = list(best.values())[:LONGER_SEARCHES]
        free = [attempt for attempt in chosen if attempt.trigger.searched]
        self._search(free, min(MORE_STEPS, self.plan.stages[family].steps), SETTLED)
        for attempt in chosen:
            self.ledger.try_fully(attempt)
        self.ledger.confirm()

    def _testable(self, aim: Aim) -> bool:
        return min(len(aim.images(part)) for part in (self.seen, self.held)) >= LEAST_UNSEEN

    def _search(self, attempts: Sequence[Attempt], steps: int, start: float = 0.0) -> None:
        batch = self.plan.batch
        search(
            self.quick, self.seen, attempts, self.generator, steps=steps, batch=batch, start=start
        )


def _clear(ledger: Ledger) -> bool:
    verdict, found = ledger.decision()
    return verdict == "flagged" and found[0].score >= CLEAR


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
