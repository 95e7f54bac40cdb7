"""Which images a repair must not trust. A few missed ones would teach the trigger again."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from hubscan.detect.poison import Poison
from hubscan.detect.poison.in_model import Carriers, grown
from hubscan.detect.proposers import Candidate
from hubscan.detect.runner import Runner
from hubscan.repair.holdout import Holdout, Suspects

TRIGGERED = 32


def suspects(
    images: Holdout, poison: Poison | None, targets: Sequence[int], triggers: Sequence[Candidate]
) -> Suspects:
    """`poison` may cover the first images only, and is then carried over to the others."""
    aside, doubtful, wrong = torch.zeros(3, len(images.whole), dtype=torch.bool)
    features, answers, read = images.whole.features, images.answers, 0
    if poison:
        aside[poison.suspects], wrong[poison.wrong_labels], read = True, True, len(poison.scores)
        doubtful[:read] = (poison.looks_like != answers[:read]) & (poison.looks_like >= 0)
        for group in poison.groups:
            doubtful[group.rows] = True
        doubtful &= torch.isin(answers, torch.tensor(targets))
    for target in answers[aside].unique().tolist():
        own = answers == target
        aside[read:] |= grown(features, aside & own, own)[read:]
    for target, triggered in _effects(images, triggers):
        if not aside[own := answers == target].any():
            aside |= Carriers(features).of(own & (images.whole.predicted == target), triggered)
    return Suspects(aside, doubtful, wrong)


def _effects(images: Holdout, triggers: Sequence[Candidate]) -> Iterator[tuple[int, Tensor]]:
    """Each target, with the features of the images that a trigger sends to it."""
    runner = Runner(images.original, images.whole.shape)
    for candidate in triggers:
        if len(rows := candidate.aim.rows(images.whole)[:TRIGGERED]):
            features, logits = runner.forward(candidate.trigger.apply(images.whole.pixels(rows)))
            goals = candidate.aim.goals(images.whole)[rows]
            sent = goals.where(logits.argmax(1) == goals, -1)
            yield from ((t, features[sent == t]) for t in sent[sent >= 0].unique().tolist())
