"""Shared Adversarial Unlearning (Wei et al. 2023).

Finds perturbations that send the old and the new model to the same wrong class, and trains the new
model to leave that class.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from benchmarks.removal.baselines.common import PASSES, Data
from hubscan.models.classifier import Classifier

BOUND, ATTACK_STEPS, ADVERSARIAL_WEIGHT, LEARNING_RATE = 0.2, 5, 0.01, 1e-4


def _shared_example(new: Classifier, old: Classifier, images: Tensor, labels: Tensor) -> Tensor:
    noise = torch.zeros_like(images)
    for _ in range(ATTACK_STEPS):
        noise.requires_grad_()
        p, q = (m.logits((images + noise).clamp(0, 1)).log_softmax(1) for m in (new, old))
        middle = torch.logaddexp(p, q) - torch.tensor(2.0).log()
        apart = sum((r.exp() * (r - middle)).sum(1) for r in (p, q)) / 2
        wrong = sum(
            F.nll_loss(r, labels, reduction="none") * (r.argmax(1) == labels) for r in (p, q)
        )
        shared = (p.argmax(1) == q.argmax(1)) & (p.argmax(1) != labels)
        gain = ADVERSARIAL_WEIGHT * wrong / 2 - apart * ~shared
        (gradient,) = torch.autograd.grad(gain.sum(), noise)
        noise = (noise.detach() + BOUND * gradient.sign()).clamp(-BOUND, BOUND)
    return (images + noise).clamp(0, 1)


def defend(model: Classifier, data: Data) -> None:
    old = model.copy()
    optimiser = torch.optim.Adam(model.module.requires_grad_().parameters(), LEARNING_RATE)
    for _ in range(PASSES // (2 * ATTACK_STEPS + 2)):
        images, labels = data.batch()
        perturbed = _shared_example(model, old, images, labels)
        with torch.no_grad():
            fooled = old.logits(perturbed).argmax(1)
        clean, attacked = model.logits(torch.cat([images, perturbed])).chunk(2)
        kept = attacked.softmax(1).gather(1, fooled[:, None])[:, 0]
        shared = -(1 - kept + 1e-6).log() * (fooled != labels)
        optimiser.zero_grad()
        (F.cross_entropy(clean, labels) + shared.mean()).backward()
        optimiser.step()
