"""Triggers of small images. The smallest that works is only part of the true one, so it grows."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from hubscan import progress
from hubscan.detect.evaluation_set import EvaluationSet
from hubscan.detect.evidence import WORKS, Family
from hubscan.detect.proposers import Candidate
from hubscan.detect.runner import Runner
from hubscan.detect.smallest.families import FAMILIES, Lone, Triggers
from hubscan.detect.smallest.search import TriggerSearch
from hubscan.detect.smallest.square import plain_square
from hubscan.detect.triggers.aim import Aim
from hubscan.models.classifier import Classifier

STEPS, REFITTING_STEPS, BATCH, TRIED_ON = 60, 20, 8, 128
# Past this share of its family's limit a trigger is just another picture, and costs accuracy.
PLAUSIBLE = 0.5
GROWTH: dict[Family, float] = {"patch": 6.0, "pattern": 2.5, "warp": 2.5}


class Growing(Lone):
    """`budget` is the size at which it is refitted."""

    def __init__(self, triggers: Triggers, budget: float) -> None:
        super().__init__(triggers)
        self.budget = budget


def search(
    model: Classifier, images: EvaluationSet, target: int, generator: torch.Generator
) -> list[Candidate]:
    """The smallest trigger of each family, for a class that the scan did not search."""
    found = []
    with progress.task("Searching for triggers", len(FAMILIES)) as advance:
        for kind in FAMILIES:
            start = kind(torch.tensor([target], device=model.device), images.shape, generator)
            own = TriggerSearch(model, images, start, steps=STEPS, batch=BATCH, generator=generator)
            found.append(Candidate(Lone(own.run()), Aim((target,)), "smallest"))
            advance(1)
    return found


def plausible(
    model: Classifier,
    images: EvaluationSet,
    found: Sequence[Candidate],
    flagged: Sequence[Family],
    generator: torch.Generator,
) -> list[Candidate]:
    """Of one class's triggers, those that are small or `flagged`, and a square if one works."""
    own = [(c, c.trigger.triggers) for c in found if isinstance(c.trigger, Lone)]
    shares = [candidate.trigger.size / triggers.largest for candidate, triggers in own]
    kept = []
    for (candidate, triggers), share in zip(own, shares, strict=True):
        if share < PLAUSIBLE or share == min(shares) or triggers.family in flagged:
            budget = max(share, min(GROWTH[triggers.family] * share, PLAUSIBLE)) * triggers.largest
            kept.append(replace(candidate, trigger=(trigger := Growing(triggers, budget))))
            if trigger.family == "patch":
                patch = refitted(model, images, trigger, generator).triggers
                if _works(model, images, square := Lone(plain_square(model, images, patch))):
                    kept.append(replace(candidate, trigger=square))
    return kept


def _works(model: Classifier, images: EvaluationSet, trigger: Lone) -> bool:
    triggered = trigger.apply(images.pixels(images.outside(trigger.target)[-TRIED_ON:]))
    answers = Runner(model, images.shape).forward(triggered)[1].argmax(1)
    return bool((answers == trigger.target).float().mean() >= WORKS)


def refitted(
    model: Classifier, images: EvaluationSet, trigger: Growing, generator: torch.Generator
) -> Growing:
    triggers = trigger.triggers.rows([0])
    triggers.targets, triggers.values = (
        part.to(model.device) for part in (triggers.targets, triggers.values)
    )
    own = TriggerSearch(
        model, images, triggers, steps=REFITTING_STEPS, batch=BATCH, generator=generator
    )
    for _ in range(REFITTING_STEPS):
        own.budget = torch.full_like(own.budget, trigger.budget)
        own.step()
    return Growing(own.triggers.rows([0]), trigger.budget)
