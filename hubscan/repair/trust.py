"""What the base says of a sample: which images to train on, and what chance explains."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional as F

from hubscan.detect.view import View
from hubscan.models.classifier import Classifier
from hubscan.models.fast import accelerated
from hubscan.repair.head import fitted
from hubscan.repair.holdout import Chance, Holdout
from hubscan.repair.reconstruct import success
from hubscan.repair.stamps import Packed

# Shares of an image's neighbours in the base: those of its class, and those set aside.
LEAST_BELONGING, AMONG_POISON = 0.25, 0.5


def trusted(images: Holdout, in_base: Tensor, targets: Sequence[int]) -> Tensor:
    """A few missed poisons would teach the trigger again, so a target's odd images stay out too.

    Under a trigger that moves the base they are not odd, but lie among the poison that was found.
    """
    rows, view = images.training.rows, View(in_base)
    hidden = torch.zeros(len(in_base), dtype=torch.bool).index_fill(0, images.set_aside.rows, True)
    near = view.belonging(in_base[rows], hidden, torch.zeros_like(hidden)) >= AMONG_POISON
    rows = rows[~(near & torch.isin(images.answers[rows], images.answers[hidden]))]
    for target in targets:
        inside = images.answers == target
        odd = inside[rows] & (view.belonging(in_base[rows], inside, hidden) < LEAST_BELONGING)
        if 2 * odd.sum() < inside[rows].sum():
            rows = rows[~odd]
    return rows


def vetted(images: Holdout, in_base: Tensor, targets: Sequence[int]) -> Holdout:
    """Where there is poison, with only the trusted images to train on."""
    if not len(images.set_aside):
        return images
    return replace(images, training=images.whole.subset(trusted(images, in_base, targets)))


def clean_model(base: Classifier, features: Tensor, labels: Tensor) -> Classifier:
    """The base with a head fitted to the labels, so it has nothing of the original."""
    head, model = fitted(features, F.one_hot(labels, base.num_classes), labels), base.copy()
    model.module.load_state_dict(model.head.set_to(model.module, *head), strict=False)
    return model


def chance(
    images: Holdout, base: Classifier, in_base: Tensor, triggers: Sequence[Packed]
) -> Chance:
    rows = images.training.rows
    clean = accelerated(clean_model(base, in_base[rows], images.answers[rows]))
    return Chance(success(clean, images, triggers), images.poison_success(clean))
