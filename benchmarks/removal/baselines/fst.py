"""Feature Shift Tuning (Min et al. 2023): train a new head, pushed away from the old one."""

from torch import Tensor

from benchmarks.removal.baselines.common import Data, fine_tune, head, plain_loss
from hubscan.models.classifier import Classifier


def defend(model: Classifier, data: Data) -> None:
    layer, alpha = head(model), 0.2 if model.num_classes <= 20 else 0.1
    old = layer.weight.detach().clone()
    layer.reset_parameters()

    def loss(model: Classifier, images: Tensor, labels: Tensor) -> Tensor:
        return plain_loss(model, images, labels) + alpha * (layer.weight * old).sum()

    def keep_norm() -> None:
        layer.weight.data *= old.norm() / layer.weight.data.norm()

    keep_norm()
    fine_tune(model, data, loss=loss, after_step=keep_norm)
