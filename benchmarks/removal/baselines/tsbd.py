"""Two-Stage Backdoor Defense (Lin et al. 2024): reset what unlearning moves most, then fine-tune.

The fine-tuning is plain, as in the latent paper's comparison.
"""

import torch

from benchmarks.removal.baselines import common
from hubscan.models.classifier import Classifier

NEURONS, WEIGHTS = 0.15, 0.7


def defend(model: Classifier, data: common.Data) -> None:
    unlearned, spent = common.unlearn(model, data, data.passes // 4)
    layers = common.hidden_layers(model)
    pairs = zip(layers, common.hidden_layers(unlearned), strict=True)
    changes = [(old.weight - new.weight).abs() for old, new in pairs]
    totals = [change.flatten(1).sum(1) for change in changes]
    least = torch.cat(totals).quantile(1 - NEURONS)
    suspects = [change[total > least] for change, total in zip(changes, totals, strict=True)]
    cut = torch.cat([suspect.flatten() for suspect in suspects]).quantile(1 - WEIGHTS)
    for layer, total, suspect in zip(layers, totals, suspects, strict=True):
        layer.weight.data[total > least] *= suspect <= cut
    common.fine_tune(model, data, data.passes - spent)
