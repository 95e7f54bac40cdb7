"""Compares a model's BatchNorm statistics with those of the reference images.

The statistics average the last batches of training, poison included. What the reference images do
not account for is the mark of other images, and a planted trigger moves the channels that way.
Zheng et al. (2022) use the same mismatch to prune neurons.
"""

from itertools import cycle
from statistics import median

import torch
from torch import Tensor
from torch.nn import functional as F

from hubscan.detect.memory.gauges import Gauge, Gauges
from hubscan.detect.memory.recall import FROM_STATISTICS
from hubscan.detect.memory.surplus import MOST_NATURAL, Surplus, scale_of
from hubscan.detect.pool import Pool, is_small
from hubscan.detect.triggers.families import rms
from hubscan.detect.triggers.runner import Runner

LEAST_IMAGES, AUGMENTED = 40, 48
# In standard deviations between images. Statistics further off are from other kinds of picture.
STALE = 1.2
# The same in the last layers. Those of a pretrained model are further off even on its own data set.
OF_THE_TASK = 0.4
# The same in the deeper half. Poison and augmentation stay below it, and pretraining above.
PRETRAINED = 0.62


class Statistics:
    """`pool` holds images that seem free of poison. A memory is None if no statistics fit them."""

    def __init__(self, runner: Runner, pool: Pool, generator: torch.Generator) -> None:
        self.runner, self.pool, self.generator = runner, pool, generator
        self.off: dict[Gauge, float] = {}
        """How far each layer's statistics are from those of the images."""
        if not isinstance(gauges := pool.taps, Gauges) or len(pool) < LEAST_IMAGES:
            return
        self._gauges, self._readings = gauges, pool.inner[0][:MOST_NATURAL]
        self._scale = scale_of(gauges, self._readings)
        self._surplus = gauges.in_training() - self._readings.mean(0)
        scaled = self._surplus * self._scale
        stored = (gauge for gauge in gauges.gauges if gauge.variance is not None)
        self.off = {g: float(rms(scaled[gauges.columns([g])][: g.channels])) for g in stored}

    @property
    def seem_frozen(self) -> bool:
        """Whether they fit the images as poorly as a pretrained model's. A base tells for sure."""
        tuned = [off for gauge, off in self.off.items() if gauge.tuned]
        return bool(tuned) and median(tuned) >= PRETRAINED

    def tuned(self) -> Surplus | None:
        """What the fine-tuning left."""
        return self._memory([gauge for gauge in self.off if gauge.tuned])

    def inherited(self) -> Surplus | None:
        """A base whose last layers fit the images closely is a fine-tune, and may be poisoned."""
        stored = list(self.off)
        last = [self.off[gauge] for gauge in stored[3 * len(stored) // 4 :] if not gauge.tuned]
        of_the_task = last and median(last) < OF_THE_TASK
        return self._memory(stored[len(stored) // 2 :]) if of_the_task else None

    def _memory(self, chosen: list[Gauge]) -> Surplus | None:
        if not (layers := [gauge for gauge in chosen if self.off[gauge] < STALE]):
            return None
        gauges, readings, pool = self._gauges, self._readings, self.pool
        # Most training augments its images, which leaves a mark of its own.
        pixels = pool.pixels(torch.arange(AUGMENTED) % len(pool))
        altered = _augmented(pixels, self.generator)
        if is_small(pool.shape):
            altered = torch.cat([altered, _shifted(pixels, self.generator)])
        natural = torch.cat([readings, self.runner.tapped(altered, gauges)[2]]) - readings.mean(0)
        deeper = layers[-max(1, len(gauges.gauges) // 2) :]
        return Surplus(gauges, layers, deeper, natural, self._scale, self._surplus, FROM_STATISTICS)


def _shifted(pixels: Tensor, generator: torch.Generator) -> Tensor:
    """Small images are mirrored and moved by up to an eighth of a side, over any kind of border."""
    height, width = pixels.shape[2:]
    reach, moved = min(height, width) // 8, []
    places = torch.randint(2 * reach + 1, (len(pixels), 2), generator=generator).tolist()
    borders = cycle(("constant", "replicate", "reflect"))
    for index, (image, (top, left), border) in enumerate(
        zip(pixels, places, borders, strict=False)
    ):
        padded = F.pad(image.flip(2) if index % 2 else image, [reach] * 4, border)
        moved.append(padded[:, top : top + height, left : left + width])
    return torch.stack(moved)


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
