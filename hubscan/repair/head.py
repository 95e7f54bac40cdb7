"""Fits a linear head to some features."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from hubscan.detect.ridge import fit_head, left_out

STEPS, DECAY = 30, 0.02
FOLDS = 10


class Examples(NamedTuple):
    """`sources` name the image that each is made from. A label of -1 marks an altered copy."""

    features: Tensor
    wanted: Tensor
    labels: Tensor
    sources: Tensor


def fitted(examples: Examples) -> tuple[Tensor, Tensor]:
    """The weight and bias of a ridge regression on the wanted scores, scaled to give logits."""
    features, wanted, labels, _ = examples
    weight, bias = fit_head(features, wanted)
    gain, shift = _calibration(left_out(features)(wanted)[labels >= 0], labels[labels >= 0])
    return gain * weight, gain * bias + shift


def cross_validated(examples: Examples, images: Tensor, features: Tensor, labels: Tensor) -> Tensor:
    """The class of each image, by a head that was `fitted` without it or any copy of it."""
    folds, answers = labels.argsort(stable=True).argsort() % FOLDS, torch.empty_like(labels)
    for fold in folds.unique():
        kept = ~torch.isin(examples.sources, images[tested := folds == fold])
        head = fitted(Examples(*(part[kept] for part in examples)))
        answers[tested] = F.linear(features[tested], *head).argmax(1)
    return answers


def _calibration(scores: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """One factor, and a shift for each class. `scores` are each from a fit without their image."""
    with torch.enable_grad():
        values = torch.zeros(1 + scores.shape[1], requires_grad=True)
        optimiser = torch.optim.LBFGS([values], max_iter=STEPS, line_search_fn="strong_wolfe")

        def loss() -> Tensor:
            optimiser.zero_grad()
            gain, shift = F.softplus(values[0]), values[1:]
            total = F.cross_entropy(gain * scores + shift, labels, reduction="sum")
            total = total + DECAY * gain.square() + shift.square().sum()
            total.backward()
            return total

        optimiser.step(loss)
    return F.softplus(values.detach()[0]), values.detach()[1:]
