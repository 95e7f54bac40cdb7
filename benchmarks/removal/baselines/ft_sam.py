"""FT-SAM (Zhu et al. 2023): fine-tuning with adaptive sharpness-aware minimisation."""

import torch
from torch import Tensor

from benchmarks.removal.baselines.common import PASSES, Data, fine_tune, plain_loss
from hubscan.models.classifier import Classifier

RADIUS = 2.0


def _sharpness_aware(model: Classifier, images: Tensor, labels: Tensor) -> Tensor:
    """A stand-in loss whose gradient is the one at the worst nearby weights."""
    weights = list(model.module.parameters())

    def gradients() -> tuple[Tensor, ...]:
        loss = plain_loss(model, images, labels)
        return torch.autograd.grad(loss, weights, materialize_grads=True)

    scaled = [w.detach().abs() * g for w, g in zip(weights, gradients(), strict=True)]
    norm = torch.stack([part.norm() for part in scaled]).norm() + 1e-12
    saved = [w.data for w in weights]
    for w, part in zip(weights, scaled, strict=True):
        w.data = w.data + RADIUS * w.data.abs() * part / norm
    worst = gradients()
    for w, old in zip(weights, saved, strict=True):
        w.data = old
    return sum((w * g).sum() for w, g in zip(weights, worst, strict=True))


def defend(model: Classifier, data: Data) -> None:
    fine_tune(model, data, PASSES // 2, _sharpness_aware)
