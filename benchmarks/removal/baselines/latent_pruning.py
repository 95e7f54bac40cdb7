"""The latent paper's pruning variants: cut the features that the target's shift moves most."""

from collections.abc import Callable

from benchmarks.removal.baselines import common
from hubscan.detect.latent.shifts import minimal_shifts
from hubscan.models.classifier import Classifier


def defend(model: Classifier, data: common.Data) -> Callable[[], object]:
    shift = minimal_shifts(*model.affine(), common.features(model, data), classes=[data.target])[0]
    return common.prune_features(model, shift.abs())


def defend_and_fine_tune(model: Classifier, data: common.Data) -> None:
    common.fine_tune(model, data, after_step=defend(model, data))
