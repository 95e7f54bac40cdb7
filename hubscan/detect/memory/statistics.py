"""Compares a model's BatchNorm statistics with those of the reference images.

The statistics average the last batches of training, poison included. What the reference images do
not account for is the mark of other images, and a planted trigger moves the channels that way.
Zheng et al. (2022) use the same mismatch to prune neurons.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional as F

from hubscan.detect.memory.gauges import Gauges
from hubscan.detect.memory.recall import FROM_STATISTICS, Traces
from hubscan.detect.pool import Pool
from hubscan.detect.ridge import dual_weights
from hubscan.detect.triggers.runner import Runner

LEAST_IMAGES, MOST_IMAGES, AUGMENTED = 40, 400, 48
# In standard deviations between images. Statistics further off are from other kinds of picture.
STALE = 1.2


@dataclass(frozen=True, eq=False)
class Memory:
    """`natural` spans the ways in which honest images differ, and `duals` measure along them."""

    gauges: Gauges
    scale: Tensor
    natural: Tensor
    duals: Tensor
    surplus: Tensor
    """The means in training, less those of the reference images."""
    drafts = FROM_STATISTICS

    def climb(
        self, runner: Runner, pixels: Tensor, clean: Pool, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        with self.gauges.reading(runner.classifier) as read:
            return runner.climb(pixels, lambda _, rows: self.imprint(read() - clean.inner[0][rows]))

    def measure(self, runner: Runner, pixels: Tensor, clean: Pool) -> tuple[Tensor, Tensor, Traces]:
        features, logits, means = runner.tapped(pixels, self.gauges)
        return features, logits, Traces(self.imprint((means - clean.inner[0]).mean(0)).item())

    def unnatural(self, change: Tensor) -> Tensor:
        scaled = change * self.scale
        return scaled - scaled @ self.natural.T @ self.duals

    def imprint(self, change: Tensor) -> Tensor:
        """The cosine between a change of the means and the surplus, natural differences aside."""
        return torch.cosine_similarity(self.unnatural(change), self._unexplained, -1)

    @cached_property
    def _unexplained(self) -> Tensor:
        return self.unnatural(self.surplus)


def read_memory(runner: Runner, pool: Pool, generator: torch.Generator) -> Memory | None:
    """`pool` holds images that seem free of poison. None if no statistics fit them."""
    if not isinstance(gauges := pool.taps, Gauges) or len(pool) < LEAST_IMAGES:
        return None
    means = pool.inner[0][:MOST_IMAGES]
    deviation, mean = torch.std_mean(means, 0)
    surplus, layers = torch.cat(gauges.trained) - mean, [len(own) for own in gauges.trained]
    scales = []
    for own, off in zip(deviation.split(layers), surplus.split(layers), strict=True):
        scale = (own > 0.01 * own.mean()) / own.clamp_min(1e-12)  # A dead channel holds rounding.
        scales.append(scale * ((off * scale).square().mean().sqrt() < STALE))
    if not (scale := torch.cat(scales)).any():
        return None
    # Most training augments its images, which leaves a mark of its own.
    altered = _augmented(pool.pixels(torch.arange(AUGMENTED) % len(pool)), generator)
    natural = (torch.cat([means, runner.tapped(altered, gauges)[2]]) - mean) * scale
    return Memory(gauges, scale, natural, dual_weights(natural, natural), surplus)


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
