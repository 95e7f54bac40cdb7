"""Chooses where to read what a model remembers."""

from hubscan.detect.memory.gauges import Gauges
from hubscan.detect.memory.recall import FROM_STATISTICS, FROM_WEIGHTS, Store
from hubscan.detect.memory.statistics import Statistics
from hubscan.detect.memory.weights import find_changes, read_drift
from hubscan.detect.taps import Taps
from hubscan.models.classifier import Classifier


def read_store(statistics: Statistics, model: Classifier, base: Classifier | None) -> Store | None:
    """The statistics, or else the weights. `model` and `base` are in float32."""
    if not base:
        return None if statistics.seem_frozen else statistics.tuned()
    memory = statistics.tuned()
    return memory or read_drift(statistics.runner, find_changes(model, base), statistics.pool)


def expected_work(taps: Taps, has_base: bool) -> int:
    tuned = isinstance(taps, Gauges) and taps.tuned
    return FROM_STATISTICS.work if tuned else FROM_WEIGHTS.work * has_base
