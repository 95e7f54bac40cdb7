"""Fits a linear head to some features."""

import torch
from torch import Tensor
from torch.nn import functional as F

from hubscan.detect.ridge import PENALTY

STEPS, DECAY = 30, 0.02
FOLDS = 10


def fitted(features: Tensor, wanted: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """The weight and bias of a ridge regression on the `wanted` scores, scaled to give logits.

    Only the first images have `labels`, and set that scale.
    """
    mean = features.mean(0)
    scale = (features - mean).norm(dim=1).mean().clamp_min(1e-12)
    rows, wanted = F.pad((features - mean) / scale, (0, 1), value=1.0).double(), wanted.double()
    solver = _solver(rows)
    values, leverage = solver @ wanted, (rows * solver.T).sum(1, keepdim=True)
    left_out = wanted - (wanted - rows @ values) / (1 - leverage)
    gain, shift = _calibration(left_out[: len(labels)].float(), labels)
    weight, bias = gain * values[:-1].T.float() / scale, gain * values[-1].float() + shift
    return weight, bias - weight @ mean


def cross_validated(
    features: Tensor,
    wanted: Tensor,
    labels: Tensor,
    sources: Tensor,
    images: Tensor,
    strata: Tensor,
) -> Tensor:
    """The class of each of the `images`' features, by a head that was `fitted` without it.

    `sources` index the image that each example is made from, as a stamped copy would give away its
    label. `strata` are spread evenly over the folds.
    """
    folds, answers = strata.argsort(stable=True).argsort() % FOLDS, torch.empty_like(strata)
    for fold in folds.unique():
        kept, tested = folds[sources] != fold, folds == fold
        head = fitted(features[kept], wanted[kept], labels[kept[: len(labels)]])
        answers[tested] = F.linear(images[tested], *head).argmax(1)
    return answers


def _solver(rows: Tensor) -> Tensor:
    """From wanted scores to weights. It is found among the images, if the features are more."""
    if len(rows) < rows.shape[1]:
        return _solver(rows.T).T
    return torch.linalg.solve(rows.T @ rows + PENALTY * torch.eye(rows.shape[1]), rows.T)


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
