"""Whether the reference images can support a verdict on this model at all."""

import torch
from torch import Tensor

from hubscan.data.splits import ENOUGH_CLASSES
from hubscan.data.summary import ENOUGH_IMAGES
from hubscan.detect.evaluation_set import EvaluationSet
from hubscan.detect.reasons import ASK_FOR_IMAGES

ABOVE_CHANCE = 0.05


def unfit(images: EvaluationSet, accuracy: float | None) -> str | None:
    classes = images.logits.shape[1]
    wrong = too_few(len(images)) or wrong_labels(accuracy, classes)
    return wrong or too_narrow(images.predicted, classes)


def near_chance(accuracy: float, classes: int) -> bool:
    return accuracy < 1 / classes + ABOVE_CHANCE


def wrong_labels(accuracy: float | None, classes: int) -> str | None:
    if accuracy is None or not near_chance(accuracy, classes):
        return None
    return (
        f"The model's accuracy on these images is {accuracy:.1%}, near chance, so their labels "
        f"or the preprocessing are probably wrong. {ASK_FOR_IMAGES}"
    )


def too_few(images: int) -> str | None:
    if images >= ENOUGH_IMAGES:
        return None
    return f"Too few images for a verdict: only {images}. {ASK_FOR_IMAGES}"


def too_narrow(predicted: Tensor, classes: int) -> str | None:
    """From images of one class, a similar class is so near that its trigger looks planted.

    Classes are counted by the perplexity of the model's answers.
    """
    shares = predicted.bincount(minlength=2) / len(predicted)
    if torch.special.entr(shares).sum().exp() >= min(ENOUGH_CLASSES, classes / 2):
        return None
    (most, more), (first, second) = (part.tolist() for part in shares.topk(2))
    where = f"{most:.0%} of the images to class {first}"
    if more >= 0.1:
        where += f" and {more:.0%} to class {second}"
    return (
        f"The model gives {where}, which is too few of its {classes:,} classes for a verdict. "
        f"{ASK_FOR_IMAGES} If you did, its preprocessing (mean, std) is probably wrong."
    )
