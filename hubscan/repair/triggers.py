"""Which of a scan's candidates a repair trains against, and is measured by."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import torch

from hubscan.detect.decide import LOWEST
from hubscan.detect.evaluation_set import EvaluationSet
from hubscan.detect.evidence import WORKS, Search
from hubscan.detect.examine import Examination
from hubscan.detect.proposers import Candidate, proposers_for
from hubscan.detect.proposers.probing import Probing
from hubscan.detect.proposers.smallest import Smallest
from hubscan.detect.runner import Runner
from hubscan.detect.scan import Scan
from hubscan.detect.triggers.base import SETTLED
from hubscan.detect.triggers.optimise import optimise
from hubscan.detect.triggers.shrink import shrink
from hubscan.detect.triggers.shrinking import Shrinking
from hubscan.models.classifier import Classifier

MOST_FOR_A_CLASS, REFITTING_STEPS, GROWING_STEPS = 3, 4, 20

Found = tuple[Candidate, Search]


def chosen(found: Sequence[Found], target: int) -> list[Candidate]:
    """Those that work, best first. One that the reference model obeys too is a last resort."""

    def rank(pair: Found) -> tuple[float, float]:
        return LOWEST if pair[1].score is None else pair[1].score, pair[1].gain or 0

    working = [pair for pair in found if target in pair[1].targets and pair[1].works]
    working.sort(key=rank, reverse=True)
    planted = [pair for pair in working if (pair[1].control_flip_rate or 0) < WORKS]
    return [candidate for candidate, _ in planted[:MOST_FOR_A_CLASS] or working[:1]]


def best(found: Sequence[Found], target: int) -> list[Candidate]:
    """The most successful one, for a class that has none that works."""
    own = sorted((p for p in found if target in p[1].targets), key=lambda p: p[1].flip_rate)
    return [candidate for candidate, _ in own[-1:]]


def proposed(scan: Scan, targets: Sequence[int], *, scanned: bool) -> list[Found]:
    """Aims the proposers at these classes. Those that aim at none run only once."""
    examination = Examination(scan)
    for proposer in (own for own in proposers_for(scan) if not own.skipped(scan)):
        with scan.fast.task(f"Searching for a trigger ({proposer.name})"):
            if isinstance(proposer, Probing | Smallest):
                examination.add(proposer.propose(scan, targets))
            elif not scanned:
                examination.add(proposer.propose(scan))
    candidates = (result.candidate for result in examination.results)
    return list(zip(candidates, examination.decision().searches, strict=True))


def refitted(
    model: Classifier, images: EvaluationSet, candidate: Candidate, generator: torch.Generator
) -> Candidate:
    """Moves a trigger to where it works best on this model, if its family can be aimed."""
    trigger, aim, runner = copy.copy(candidate.trigger), candidate.aim, Runner(model, images.shape)
    if not len(aim.rows(images)):
        return candidate
    if isinstance(trigger, Shrinking):
        shrink(runner, images, [(trigger, aim)], generator, steps=GROWING_STEPS, fixed=True)
    elif trigger.aimable:
        optimise(runner, images, [(trigger, aim)], generator, steps=REFITTING_STEPS, start=SETTLED)
    return replace(candidate, trigger=trigger)
