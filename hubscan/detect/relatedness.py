"""Whether the images that a scan was given belong to the model's task.

On other pictures a class's own look has no rival, and would pass for a trigger. Confidence does not
tell them apart. What does is how widely the model's answers vary from image to image.
"""

import math

import torch
from torch import Tensor

from hubscan.data.generic_photographs import generic_photographs
from hubscan.data.summary import ENOUGH_IMAGES
from hubscan.detect.evaluation_set import EvaluationSet
from hubscan.detect.scan import Scan

# Any one of these shows that they belong. The accuracy lies so many deviations above chance. The
# answers carry this share of the most information that they could. The logits vary so many times
# as much as on generic photographs.
ABOVE_CHANCE, INFORMATIVE, WIDER = 3.0, 0.7, 1.5
COMPARED = 48
INSTEAD = "so generic photographs took their place."


def set_aside(scan: Scan, labels: Tensor | None) -> tuple[str, ...]:
    """The sentence that says why the images cannot serve, if they cannot."""
    count = len(scan.images)
    if count < ENOUGH_IMAGES and not scan.obeys_poison:
        return (f"Too few images for a verdict: only {count}, {INSTEAD}",)
    if belong(scan, labels):
        return ()
    return (
        "The model hardly tells the images given apart. They seem not to belong to its task, or to "
        f"show too few of its classes, or its preprocessing is wrong, {INSTEAD}",
    )


def belong(scan: Scan, labels: Tensor | None) -> bool:
    logits = scan.images.logits
    if _beats_chance(scan.images, labels) or _information(logits) >= INFORMATIVE:
        return True
    generic = generic_photographs(scan.exact.classifier.preprocessing, scan.options.seed, COMPARED)
    return _spread(logits) >= WIDER * _spread(scan.fast.forward(generic.pixels(slice(None)))[1])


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


def _spread(logits: Tensor) -> float:
    return (logits - logits.mean(1, keepdim=True)).var(0).mean().item()
