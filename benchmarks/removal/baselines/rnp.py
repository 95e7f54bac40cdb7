"""Reconstructive Neuron Pruning (Li et al. 2023).

Unlearns the clean task, recovers it with a mask alone, and cuts what the mask had to switch off.
"""

import torch

from benchmarks.removal.baselines import common
from hubscan.models.classifier import Classifier


def defend(model: Classifier, data: common.Data) -> None:
    threshold = 0.7 if model.num_classes <= 20 else 0.95
    unlearned, spent = common.unlearn(model, data, common.PASSES // 2)
    layers = common.neuron_layers(unlearned)
    mask = torch.ones(sum(len(layer.weight) for layer in layers), requires_grad=True)
    optimiser = torch.optim.SGD([mask], 0.2, momentum=0.9)
    with common.scaled(layers, lambda: mask):
        for _ in range(common.PASSES - spent):
            optimiser.zero_grad()
            (0.2 * common.plain_loss(unlearned, *data.batch())).backward()
            optimiser.step()
            mask.data.clamp_(0, 1)
    common.prune(common.neuron_layers(model), mask < threshold)
