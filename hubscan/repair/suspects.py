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
# A group stands apart if it has so many images, and this share of all that lean its way.
LEAST_IMAGES, APART = 5, 2 / 3


def suspects(
    model: Classifier,
    images: Holdout,
    poison: Poison | None,
    targets: Sequence[int],
    triggers: Sequence[Candidate],
) -> Suspects:
    """`poison` may cover the first images only. A few missed ones would teach the trigger again."""
    aside, sure, doubtful, wrong = torch.zeros(4, len(images.whole), dtype=torch.bool)
    if poison:
        aside[poison.suspects], wrong[poison.wrong_labels] = True, True
        odd = (poison.looks_like != images.answers[: len(poison.scores)]) & (poison.looks_like >= 0)
        doubtful[: len(odd)] = odd
        for group in poison.groups:
            doubtful[group.rows] = True
        doubtful &= torch.isin(images.answers, torch.tensor(targets))
    centre, marks = images.whole.features.mean(0), [*_marks(model, images, triggers)]
    for target in {*images.answers[aside].tolist(), *(target for target, _ in marks)}:
        rows = ((images.answers == target) & (images.whole.predicted == target)).nonzero()[:, 0]
        own, known = images.whole.features[rows] - centre, aside[rows]
        seeds, ways = known, [mark - centre for aimed, mark in marks if aimed == target]
        if ways and not known.any():
            doubtful[rows] |= (seeds := _near(own, torch.stack(ways))[1])
        if not (known.any() or seeds.sum() >= LEAST_IMAGES):
            continue
        leaning, near = _near(own, own[seeds].mean(0, keepdim=True))
        apart = int(near.sum()) >= max(LEAST_IMAGES, APART * int(leaning.sum()))
        doubtful[rows] |= leaning if apart else near
        aside[rows] |= near & (apart or bool(known.any()))
        # An honest image among them would keep its label under any repair, and so fail the test.
        sure[rows] = near & (known | apart)
    return Suspects(aside, sure, doubtful, wrong)


def _near(features: Tensor, ways: Tensor) -> tuple[Tensor, Tensor]:
    """The images that lie closer to one of the ways than to their class, and clearly so."""
    own = F.normalize(features)
    close = (own @ F.normalize(ways).T).amax(1)
    # Poison can be most of a class, but hardly two thirds of it.
    honest = own[close.argsort()[: len(own) // 3 + 1]].mean(0)
    closer = close - own @ F.normalize(honest, dim=0)
    return closer > 0, (close >= CLOSE) & (closer >= CLOSER)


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
