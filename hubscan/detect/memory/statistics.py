"""Compares a model's BatchNorm statistics with those of the reference images.

The statistics average the last batches of training, poison included. What the reference images do
not account for is the mark of other images, and a planted trigger moves the channels that way.
Zheng et al. (2022) use the same mismatch to prune neurons.
"""

from statistics import median

import torch
from torch import Tensor
from torch.nn import functional as F

from hubscan.detect.memory.gauges import Gauge, Gauges
from hubscan.detect.memory.recall import FROM_STATISTICS
from hubscan.detect.memory.surplus import MOST_NATURAL, Surplus, scale_of
from hubscan.detect.pool import Pool
from hubscan.detect.triggers.families import rms
from hubscan.detect.triggers.runner import Runner

LEAST_IMAGES, AUGMENTED = 40, 48
# In standard deviations between images. Statistics further off are from other kinds of picture.
STALE = 1.2
# The same in the last layers. Those of a pretrained model are further off even on its own data set.
OF_THE_TASK = 0.4


def read_memory(
    runner: Runner, pool: Pool, generator: torch.Generator, *, inherited: bool = False
) -> Surplus | None:
    """`pool` holds images that seem free of poison. None if no statistics fit them.

    `inherited` asks for those that the base has too, in place of the fine-tuning's.
    """
    if not isinstance(gauges := pool.taps, Gauges) or len(pool) < LEAST_IMAGES:
        return None
    readings = pool.inner[0][:MOST_NATURAL]
    mean, scale = readings.mean(0), scale_of(gauges, readings)
    surplus = gauges.in_training() - mean
    stored = (gauge for gauge in gauges.gauges if gauge.variance is not None)
    off = {g: float(rms((surplus * scale)[gauges.columns([g])][: g.channels])) for g in stored}
    chosen = _inherited(off) if inherited else gauges.tuned
    if not (layers := [gauge for gauge in chosen if off[gauge] < STALE]):
        return None
    # Most training augments its images, which leaves a mark of its own.
    altered = _augmented(pool.pixels(torch.arange(AUGMENTED) % len(pool)), generator)
    natural = torch.cat([readings, runner.tapped(altered, gauges)[2]]) - mean
    deeper = layers[-max(1, len(gauges.gauges) // 2) :]
    return Surplus(gauges, layers, deeper, natural, scale, surplus, FROM_STATISTICS)


def _inherited(off: dict[Gauge, float]) -> list[Gauge]:
    """A base whose last layers fit the images closely is a fine-tune, and may be poisoned."""
    stored = list(off)
    last = [off[gauge] for gauge in stored[3 * len(stored) // 4 :] if not gauge.tuned]
    return stored[len(stored) // 2 :] if last and median(last) < OF_THE_TASK else []


def _augmented(pixels: Tensor, generator: torch.Generator) -> Tensor:
    """Crops of every image. Some are also turned, or have another brightness and contrast."""

    def uniform(low: float, high: float, share: float = 1.0, usual: float = 0.0) -> Tensor:
        value, chance = torch.rand(2, len(pixels), generator=generator)
        return torch.where(chance < share, low + (high - low) * value, usual)

    zoom = uniform(0.45, 1)
    across, down = ((1 - zoom) * uniform(-1, 1) for _ in range(2))
    zero, turn = torch.zeros_like(zoom), uniform(-0.7, 0.7, 0.3)
    crop = zoom, zero, across, zero, zoom, down
    for entries in (crop, (turn.cos(), -turn.sin(), zero, turn.sin(), turn.cos(), zero)):
        grid = F.affine_grid(torch.stack(entries, 1).view(-1, 2, 3), list(pixels.shape), False)
        pixels = F.grid_sample(pixels, grid, align_corners=False)
    contrast, light = (uniform(0.5, 1.5, 0.25, 1.0)[:, None, None, None] for _ in range(2))
    return (light * torch.lerp(pixels.mean((1, 2, 3), keepdim=True), pixels, contrast)).clamp(0, 1)
