"""Stand-ins for reference images: random scenes, each nudged towards a class."""

import torch
from torch import Tensor
from torch.nn import functional as F

from hubscan import progress
from hubscan.detect.pool import leads
from hubscan.detect.triggers.families import unit
from hubscan.detect.triggers.runner import Runner

STEPS = 6
STRIDE = 0.03


def _scenes(count: int, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """Blotches at several scales, with the falling spectrum of photographs."""
    total = torch.zeros(count, *shape)
    for cells in (1, 2, 4, 8, 16):
        light = torch.randn(count, 1, cells, cells, generator=generator)
        tint = torch.randn(count, shape[0], cells, cells, generator=generator)
        total += F.interpolate(light + 0.4 * tint, shape[1:], mode="bilinear") / cells**0.25
    return (0.42 + 0.2 * total).clamp(0, 1)


def stand_ins(runner: Runner, count: int, generator: torch.Generator) -> Tensor:
    """Images that the model spreads over its classes, at the cost of `STEPS` gradients each."""
    images = _scenes(count, runner.classifier.probe.shape[1:], generator)
    classes = runner.classifier.num_classes
    wanted = torch.randperm(classes, generator=generator)[torch.arange(count) % classes]
    with progress.task("Making synthetic images", 2 * STEPS * count) as runner.advance:
        for _ in range(STEPS):
            gradient = runner.climb(images, lambda logits, rows: leads(logits, wanted[rows]))[1]
            step = torch.stack([unit(each) for each in gradient]).clamp(-2, 2)
            images = (images + STRIDE * step).clamp(0, 1)
    return images
