"""Asks a model's BatchNorm statistics whether its training images carried a trigger."""

from dataclasses import dataclass

import torch

from hubscan.detect.evaluation_set import EvaluationSet, observe
from hubscan.detect.runner import Runner
from hubscan.detect.smallest.families import Triggers
from hubscan.detect.traces.channels import Channels, find_channels
from hubscan.detect.traces.mismatch import MOST_NATURAL, Mismatch
from hubscan.detect.traces.statistics import read_statistics
from hubscan.models.classifier import Classifier

TRIGGERED = 48


@dataclass(frozen=True, eq=False)
class StoredStatistics:
    """`observed` holds the images that the statistics were compared with."""

    runner: Runner
    observed: EvaluationSet
    statistics: Mismatch

    def match(self, trigger: Triggers) -> float | None:
        """None for a scarce target, whose own images the statistics hold beyond these."""
        rows = self.observed.outside(target := int(trigger.targets))[:TRIGGERED]
        if not len(rows) or not self.observed.shows((target,)):
            return None
        triggered = trigger.apply_to(self.observed.pixels(rows))
        readings = self.runner.forward(triggered, [self.statistics.channels.reading])[2]
        return round(
            self.statistics.match(readings, self.observed.subset(rows)).nan_to_num(0).item(), 3
        )


def stored_statistics(
    model: Classifier, observed: EvaluationSet, generator: torch.Generator
) -> StoredStatistics | None:
    """None for a model without statistics that fit the images."""
    if not isinstance(channels := find_channels(model), Channels) or not channels.tuned:
        return None
    rows = torch.arange(min(len(observed), MOST_NATURAL))
    read = observe(model, observed.pixels, rows, channels, "Reading statistics")
    runner = Runner(model, observed.shape)
    statistics = read_statistics(runner, read, generator, has_base=True)
    return StoredStatistics(runner, read, statistics) if statistics else None
