"""Fine-Pruning (Liu et al. 2018): cut the features least active on clean images, then fine-tune."""

from benchmarks.removal.baselines.common import Data, features, fine_tune, prune_features
from hubscan.models.classifier import Classifier


def defend(model: Classifier, data: Data) -> None:
    cut = prune_features(model, -features(model, data).abs().mean(0))
    fine_tune(model, data, after_step=cut)
