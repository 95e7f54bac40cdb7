"""Triggers of small images. The smallest that works is only part of the true one, so it grows."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import torch

from hubscan.detect.evaluation_set import EvaluationSet
from hubscan.detect.evidence import WORKS, Family
from hubscan.detect.proposers import Candidate
from hubscan.detect.runner import Runner
from hubscan.detect.triggers.shrinking import Mask, Shrinking
from hubscan.detect.triggers.square import plain_square
from hubscan.models.classifier import Classifier

# Past this share of its family's limit a trigger is just another picture, and costs accuracy.
PLAUSIBLE = 0.5
GROWTH: dict[Family, float] = {"patch": 6.0, "pattern": 2.5, "warp": 2.5}
TRIED_ON = 128


def with_room(found: Sequence[Candidate], flagged: Sequence[Family]) -> list[Candidate]:
    """Of one class's smallest triggers, the plausible and the `flagged`, with larger budgets."""
    own = [(c, c.trigger) for c in found if isinstance(c.trigger, Shrinking)]
    shares = [trigger.size / trigger.LARGEST for _, trigger in own]
    kept = []
    for (candidate, trigger), share in zip(own, shares, strict=True):
        if share < PLAUSIBLE or share == min(shares) or trigger.family in flagged:
            roomy, growth = copy.copy(trigger), GROWTH[trigger.family]
            roomy.budget = max(share, min(growth * share, PLAUSIBLE)) * trigger.LARGEST
            kept.append(replace(candidate, trigger=roomy))
    return kept


def squares(
    model: Classifier, images: EvaluationSet, grown: Sequence[Candidate]
) -> list[Candidate]:
    """The plain squares that work in the places of these patches."""
    runner, kept = Runner(model, images.shape), []
    for candidate in grown:
        if isinstance(patch := candidate.trigger, Mask):
            square = plain_square(runner, images, patch, aim := candidate.aim)
            tried = images.subset(aim.rows(images)[-TRIED_ON:])
            logits = runner.forward(square.apply(tried.pixels(torch.arange(len(tried)))))[1]
            if aim.success(tried, logits) >= WORKS:
                kept.append(replace(candidate, trigger=square))
    return kept
