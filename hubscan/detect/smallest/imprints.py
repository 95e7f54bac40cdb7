"""Asks a model's BatchNorm statistics whether its training images carried a trigger."""

from dataclasses import dataclass

import torch

from hubscan.detect.memory.gauges import Gauges, find_gauges
from hubscan.detect.memory.statistics import Statistics
from hubscan.detect.memory.surplus import MOST_NATURAL, Surplus
from hubscan.detect.pool import Pool, observe
from hubscan.detect.smallest.families import Triggers
from hubscan.detect.triggers.runner import Runner
from hubscan.models.classifier import Classifier

STAMPED = 48


@dataclass(frozen=True, eq=False)
class Imprints:
    """`pool` holds the images that the statistics were compared with."""

    runner: Runner
    pool: Pool
    surplus: Surplus

    def of(self, trigger: Triggers) -> float | None:
        """None for a scarce target, whose own images the statistics hold beyond the pool's."""
        rows = self.pool.outside(target := int(trigger.targets))[:STAMPED]
        if not len(rows) or not self.pool.shows((target,)):
            return None
        stamped = trigger.stamp_images(self.pool.pixels(rows))
        imprint = self.surplus.measure(self.runner, stamped, self.pool.subset(rows))[2].imprint
        return round(torch.tensor(imprint).nan_to_num(0, 0, 0).item(), 3)


def read_imprints(model: Classifier, pool: Pool, generator: torch.Generator) -> Imprints | None:
    """None for a model without statistics that fit the images."""
    if not isinstance(gauges := find_gauges(model), Gauges) or not gauges.tuned:
        return None
    read = observe(model, pool.pixels, min(len(pool), MOST_NATURAL), gauges, "Reading statistics")
    surplus = Statistics(runner := Runner(model, pool.shape), read, generator).tuned()
    return Imprints(runner, read, surplus) if surplus else None
