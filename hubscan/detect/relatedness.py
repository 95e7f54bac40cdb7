"""Whether the images that a scan was given belong to the model's task.

On other pictures a class's own look has no rival, and would pass for a trigger. A model can be
confident on them, but seldom both confident and varied in its answers.
"""

import math

import torch
from torch import Tensor

from hubscan.data.summary import ENOUGH_IMAGES
from hubscan.detect.evaluation_set import EvaluationSet
from hubscan.detect.scan import Scan

# Either shows that they belong. The accuracy lies so many deviations above chance, or the answers
# carry this share of the most information that they could.
ABOVE_CHANCE, INFORMATIVE = 3.0, 0.7
INSTEAD = "so generic photographs took their place."


def set_aside(scan: Scan, labels: Tensor | None) -> tuple[str, ...]:
    """The sentences that say why the images cannot serve, if they cannot."""
    count = len(scan.images)
    if count < ENOUGH_IMAGES and not scan.obeys_poison:
        return (f"Too few images for a verdict: only {count}, {INSTEAD}",)
    if belong(scan.images, labels):
        return ()
    remedy = "give their labels too" if labels is None else "check their labels"
    return (
        f"The images given seem not to belong to the model's task, {INSTEAD} If they do belong, "
        f"{remedy}, and see that they show all its classes and that its preprocessing is right.",
    )


def belong(images: EvaluationSet, labels: Tensor | None) -> bool:
    return _beats_chance(images, labels) or _information(images.logits) >= INFORMATIVE


def _beats_chance(images: EvaluationSet, labels: Tensor | None) -> bool:
    if labels is None or (accuracy := images.accuracy(labels)) is None:
        return False
    known = (own := labels[images.rows]) >= 0
    chance = (images.predicted[known, None] == own[known]).float().mean().item()
    return accuracy > chance + ABOVE_CHANCE * math.sqrt(chance * (1 - chance) / int(known.sum()))


def _information(logits: Tensor) -> float:
    """The mutual information of image and answer, as a share of the most that it could be."""
    shares = logits.softmax(1)
    of_all, of_each = (torch.special.entr(own).sum(-1).mean() for own in (shares.mean(0), shares))
    return (of_all - of_each).item() / math.log(min(logits.shape))
