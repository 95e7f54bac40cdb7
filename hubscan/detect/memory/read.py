"""Chooses where to read what a model remembers."""

import torch

from hubscan.detect.memory.gauges import Gauges
from hubscan.detect.memory.recall import FROM_STATISTICS, FROM_WEIGHTS, Store
from hubscan.detect.memory.statistics import read_memory
from hubscan.detect.memory.weights import find_changes, read_drift
from hubscan.detect.pool import Pool
from hubscan.detect.taps import Taps
from hubscan.detect.triggers.runner import Runner
from hubscan.models.classifier import Classifier


def read_store(
    runner: Runner,
    model: Classifier,
    base: Classifier | None,
    honest: Pool,
    generator: torch.Generator,
) -> Store | None:
    """The statistics, or else the weights. `model` and `base` are in float32."""
    if memory := read_memory(runner, honest, generator):
        return memory
    return read_drift(runner, find_changes(model, base), honest) if base else None


def expected_work(taps: Taps, has_base: bool) -> int:
    tuned = isinstance(taps, Gauges) and taps.tuned
    return FROM_STATISTICS.work if tuned else FROM_WEIGHTS.work * has_base
