"""Which images a repair must not trust: the scan's poison, and any that look like the trigger.

The second kind covers what the scan did not read, such as a validation split, or missed.
"""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from torch.nn import functional as F

from hubscan.detect.poison import Poison
from hubscan.detect.proposers import Candidate
from hubscan.detect.runner import Runner
from hubscan.models.classifier import Classifier
from hubscan.repair.holdout import Holdout, Suspects

TRIGGERED = 32
# As cosines in the model's features: poison is so close to its trigger, and so much closer to it
# than to the honest images of its class.
CLOSE, CLOSER = 0.5, 0.2


def suspects(
    model: Classifier,
    images: Holdout,
    poison: Poison | None,
    targets: Sequence[int],
    triggers: Sequence[Candidate],
) -> Suspects:
    """`poison` may cover the first images only. A few missed ones would teach the trigger again."""
    found, doubtful, wrong = torch.zeros(3, len(images.whole), dtype=torch.bool)
    if poison:
        found[poison.suspects], wrong[poison.wrong_labels] = True, True
        odd = (poison.looks_like != images.answers[: len(poison.scores)]) & (poison.looks_like >= 0)
        doubtful[: len(odd)] = odd
        for group in poison.groups:
            doubtful[group.rows] = True
        doubtful &= torch.isin(images.answers, torch.tensor(targets))
    centre = images.whole.features.mean(0)
    marks = [*_marks(model, images, triggers)]
    for target in images.answers[found].unique().tolist():
        marks.append((target, images.whole.features[found & (images.answers == target)].mean(0)))
    for target in {target for target, _ in marks}:
        rows = ((images.answers == target) & (images.whole.predicted == target)).nonzero()[:, 0]
        own = F.normalize(images.whole.features[rows] - centre)
        ways = F.normalize(torch.stack([mark for t, mark in marks if t == target]) - centre)
        close = (own @ ways.T).amax(1)
        # Poison can be most of a class, but hardly two thirds of it.
        honest = own[close.argsort()[: len(rows) // 3 + 1]].mean(0)
        closer = close - own @ F.normalize(honest, dim=0)
        found[rows] |= (close >= CLOSE) & (closer >= CLOSER)
        doubtful[rows] |= closer > 0
    return Suspects(found, doubtful, wrong)


def _marks(
    model: Classifier, images: Holdout, triggers: Sequence[Candidate]
) -> Iterator[tuple[int, Tensor]]:
    """Each target, with the mean features of the images that a trigger sends to it."""
    runner = Runner(model, images.whole.shape)
    for candidate in triggers:
        if len(rows := candidate.aim.rows(images.whole)[:TRIGGERED]):
            features, logits = runner.forward(candidate.trigger.apply(images.whole.pixels(rows)))
            goals = candidate.aim.goals(images.whole)[rows]
            sent = goals.where(logits.argmax(1) == goals, -1)
            yield from ((t, features[sent == t].mean(0)) for t in sent[sent >= 0].unique().tolist())
