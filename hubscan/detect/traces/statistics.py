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

from hubscan.detect.evaluation_set import EvaluationSet, is_small
from hubscan.detect.runner import Runner
from hubscan.detect.traces.channels import Channels
from hubscan.detect.traces.mismatch import MOST_NATURAL, Mismatch, scale_of
from hubscan.detect.triggers.grids import rms

LEAST_IMAGES, AUGMENTED = 40, 48
# In standard deviations between images. Statistics further off are from other kinds of picture.
STALE = 1.2
# The same in the deeper half. Poison and augmentation stay below it, and pretraining above.
PRETRAINED = 0.62


def read_statistics(
    runner: Runner, images: EvaluationSet, generator: torch.Generator, *, known_tuned: bool
) -> Mismatch | None:
    """What the fine-tuning's statistics hold beyond these images. None if there are none that fit.

    Where it is not known that they are from the fine-tuning, a poor fit tells that they are not.
    """
    channels = images.taps
    if not isinstance(channels, Channels) or not channels.tuned or len(images) < LEAST_IMAGES:
        return None
    readings = images.inner[0][:MOST_NATURAL]
    scale, difference = scale_of(channels, readings), channels.in_training() - readings.mean(0)
    off = {
        layer: rms((difference * scale)[channels.columns([layer])][: layer.channels]).item()
        for layer in channels.tuned
    }
    layers = [layer for layer in off if off[layer] < STALE]
    if not layers or (not known_tuned and median(off.values()) >= PRETRAINED):
        return None
    # Most training augments its images, which leaves a mark of its own.
    pixels = images.pixels(torch.arange(AUGMENTED) % len(images))
    altered = _augmented(pixels, generator)
    if is_small(images.shape):
        altered = torch.cat([altered, _shifted(pixels, generator)])
    natural = torch.cat([readings, runner.forward(altered, [channels.reading])[2]])
    return Mismatch(channels, layers, natural - readings.mean(0), scale, difference)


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
