"""Adversarial Neuron Pruning (Wu and Wang 2021): cut the neurons that a perturbation can abuse."""

import torch

from benchmarks.removal.baselines import common
from hubscan.models.classifier import Classifier


def defend(model: Classifier, data: common.Data) -> None:
    bound, threshold = (0.3, 0.2) if model.num_classes <= 20 else (0.4, 0.4)
    clean_weight, layers = 0.2, common.neuron_layers(model)
    mask = torch.ones(sum(len(layer.weight) for layer in layers), requires_grad=True)
    optimiser = torch.optim.SGD([mask], 0.2, momentum=0.9)

    def loss(noise: torch.Tensor | float, batch: tuple) -> torch.Tensor:
        with common.scaled(layers, lambda: mask + noise):
            return common.plain_loss(model, *batch)

    for _ in range(common.PASSES // 3):
        batch, noise = data.batch(), torch.empty_like(mask).uniform_(-bound, bound)
        (ascent,) = torch.autograd.grad(loss(noise.requires_grad_(), batch), noise)
        noise = (noise.detach() + bound * ascent.sign()).clamp(-bound, bound)
        optimiser.zero_grad()
        (clean_weight * loss(0, batch) + (1 - clean_weight) * loss(noise, batch)).backward()
        optimiser.step()
        mask.data.clamp_(0, 1)
    common.prune(layers, mask < threshold)
