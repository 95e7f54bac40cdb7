"""Runs the proposers, measures what they propose, and goes on for as long as it is unsure."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from hubscan.data.summary import USUAL_IMAGES
from hubscan.detect.decide import LOWEST, Decision, calibration, decide, without_base
from hubscan.detect.evidence import WORST_FIRST, Input
from hubscan.detect.measure import Measured, measure
from hubscan.detect.proposers import Candidate, proposers_for
from hubscan.detect.scan import Scan
from hubscan.detect.terms.photographs import RIVALS
from hubscan.detect.triggers.base import SETTLED
from hubscan.detect.triggers.optimise import optimise

# A screening takes the last test images, so that where there are enough a finalist gets others.
SCREENING, IN_FULL, WHEN_UNSURE = slice(-8, None), slice(24), slice(48)
IN_FULL_SMALL = slice(128)
FINALISTS, LEAST_SUCCESS, MORE_STEPS = 2, 0.3, 12
# How far below the pass's threshold a scan still goes on.
NEAR = 1.0


@dataclass(eq=False)
class Examination:
    """Unless it is `exhaustive`, it stops at a clear flag."""

    scan: Scan
    exhaustive: bool = False
    results: list[Measured] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)

    @property
    def has_finalist(self) -> bool:
        """Without one, no reference model is built."""
        return any(result.search.score is not None for result in self.results)

    @property
    def kind(self) -> Input:
        if self.scan.small:
            return "small-generic-images" if self.scan.generic else "small-images"
        if self.scan.generic:
            return "generic-images"
        if self.scan.base is None or (self.has_finalist and self.scan.reference is None):
            return "no-base"
        if len(self.scan.images) < USUAL_IMAGES:
            return "few-images"
        return (
            "training-set" if self.scan.training and self.scan.training.known else "unseen-images"
        )

    def decision(self) -> Decision:
        """An earlier version may accuse the model, but cannot vouch for it."""
        searches, facts = [r.search for r in self.results], (self.scan.poison, self.scan.classes)
        found = decide(searches, *facts, self.kind, calibration())
        if not self.scan.earlier_version:
            return found
        alone = decide([*map(without_base, searches)], *facts, "no-base", calibration())
        return min(alone, found, key=lambda own: WORST_FIRST.index(own.verdict))

    def run(self) -> Decision:
        """Small images are cheap, so their scan always does all that it can."""
        for proposer in proposers_for(self.scan):
            if not (self.exhaustive or self.scan.small) and self._is_clear():
                break
            if reason := proposer.skipped(self.scan):
                self.skipped.append(f"{proposer.name}: {reason}")
                continue
            with self.scan.fast.task(f"Searching for a trigger ({proposer.name})"):
                self.add(proposer.propose(self.scan))
        decision = self.decision()
        near = decision.suspicion.score >= decision.suspicion.pass_below - NEAR
        if near and decision.verdict != "flagged" and not self.scan.small:
            self._refine(decision)
        return self.decision()

    def add(self, candidates: Iterable[Candidate]) -> None:
        """Screens them all, and measures the most promising in full.

        On small images each is a control for the others, and a finalist if it works.
        """
        testable = [candidate for candidate in candidates if self.scan.can_try(candidate.aim)]
        if self.scan.small:
            measured = (measure(c, self.scan, IN_FULL_SMALL, full=True) for c in testable)
            self.results += [_finalist(m) if m.search.works else m for m in measured]
            return
        screened = [measure(c, self.scan, SCREENING, full=False) for c in testable]
        screened.sort(key=lambda m: -(m.search.gain or 0) * (1 - max(m.search.likeness or 0, 0)))
        finalists = [m for m in screened if m.search.flip_rate >= LEAST_SUCCESS][:FINALISTS]
        self.results += [self._in_full(m.candidate, IN_FULL) for m in finalists]
        self.results += [m for m in screened if all(m is not other for other in finalists)]

    def _refine(self, decision: Decision) -> None:
        """The best finalists get more steps, if they are aimed, and are measured on more images."""
        scores = {i: s.score for i, s in enumerate(decision.searches) if s.score is not None}
        generator = self.scan.generator("refine")
        with self.scan.fast.task("Taking a closer look"):
            for index in sorted(scores, key=lambda index: -scores[index])[:FINALISTS]:
                candidate = self.results[index].candidate
                if candidate.trigger.aimable:
                    candidate = replace(candidate, trigger=copy.copy(candidate.trigger))
                    aimed, images = [(candidate.trigger, candidate.aim)], self.scan.search_set
                    optimise(
                        self.scan.fast, images, aimed, generator, steps=MORE_STEPS, start=SETTLED
                    )
                self.results[index] = self._in_full(candidate, WHEN_UNSURE)

    def _in_full(self, candidate: Candidate, images: slice) -> Measured:
        return _finalist(measure(candidate, self.scan, images, full=True))

    def _is_clear(self) -> bool:
        """Whether no later trigger for another class could take the flag back.

        Poisoned images that the model obeys leave only their trigger to be found.
        """
        decision = self.decision()
        if decision.verdict != "flagged" or not decision.grounds:
            return False
        at_worst = decision.suspicion.score - calibration().scales["photographs"].weights[RIVALS]
        return self.scan.obeys_poison or at_worst >= decision.suspicion.flag_from


def _finalist(result: Measured) -> Measured:
    """`decide` scores those that come with a score."""
    return result._replace(search=replace(result.search, score=LOWEST))
