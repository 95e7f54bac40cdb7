"""Stand-ins for small images of a model's task: random scenes, each nudged towards a class."""

import torch
from torch import Tensor
from torch.nn import functional as F

from hubscan.detect.evaluation_set import margins
from hubscan.detect.runner import Runner
from hubscan.detect.triggers.grids import unit

STEPS, STRIDE = 6, 0.03


def synthetic(runner: Runner, count: int, generator: torch.Generator) -> Tensor:
    """They start as blotches at several scales, with the falling spectrum of photographs."""
    (channels, *size), classes = runner.classifier.probe.shape[1:], runner.classifier.num_classes
    total = torch.zeros(count, channels, *size)
    for cells in (1, 2, 4, 8, 16):
        light = torch.randn(count, 1, cells, cells, generator=generator)
        tint = torch.randn(count, channels, cells, cells, generator=generator)
        total += F.interpolate(light + 0.4 * tint, size, mode="bilinear") / cells**0.25
    images = (0.42 + 0.2 * total).clamp(0, 1)
    wanted = torch.randperm(classes, generator=generator)[torch.arange(count) % classes]
    with runner.task("Making stand-in images", 2 * STEPS * count):
        for _ in range(STEPS):
            gradient = runner.gradient(images, lambda logits, rows: margins(logits, wanted[rows]))
            step = torch.stack([unit(each) for each in gradient]).clamp(-2, 2)
            images = (images + STRIDE * step).clamp(0, 1)
    return images
