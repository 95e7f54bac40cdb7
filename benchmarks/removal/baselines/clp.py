"""Channel Lipschitzness Pruning (Zheng et al. 2022): cut channels of outlying gain."""

import torch

from benchmarks.removal.baselines.common import Data, hidden_layers, prune
from hubscan.models.classifier import Classifier
from hubscan.models.folding import fold_batch_norms

DEVIATIONS = 3.0


def defend(model: Classifier, data: Data) -> None:
    fold_batch_norms(model)
    for layer in hidden_layers(model):
        weight = layer.weight.detach()
        gains = torch.linalg.matrix_norm(weight.reshape(*weight.shape[:2], -1), ord=2)
        prune([layer], gains > gains.mean() + DEVIATIONS * gains.std())
