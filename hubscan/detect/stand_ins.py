"""Stand-ins for images of a model's task: other pictures, each nudged towards a class.

A trigger then has a rival to beat, as it would have in a real image.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from hubscan.data.generic_photographs import generic_photographs
from hubscan.detect.evaluation_set import margins
from hubscan.detect.runner import Runner
from hubscan.detect.triggers.grids import unit

PHOTOGRAPHS, PHOTOGRAPH_STEPS, PHOTOGRAPH_STRIDE = 96, 2, 0.01
SCENE_STEPS, SCENE_STRIDE = 6, 0.03


def stand_ins(runner: Runner, seed: int) -> Tensor:
    """Each class takes the photographs that lean to it most, in turn."""
    images = generic_photographs(runner.classifier.preprocessing, seed, PHOTOGRAPHS).pixels(
        slice(None)
    )
    leaning = runner.forward(images)[1].log_softmax(1)
    leaning -= leaning.mean(0)
    wanted, rows = _in_turn(runner, len(images), torch.Generator().manual_seed(seed)), []
    for target in wanted.tolist():
        rows.append(int(leaning[:, target].argmax()))
        leaning[rows[-1]] = -torch.inf
    return _nudged(runner, images[rows], wanted, PHOTOGRAPH_STEPS, PHOTOGRAPH_STRIDE)


def synthetic(runner: Runner, count: int, generator: torch.Generator) -> Tensor:
    """For small images: blotches at several scales, with the falling spectrum of photographs."""
    channels, *size = runner.classifier.probe.shape[1:]
    total = torch.zeros(count, channels, *size)
    for cells in (1, 2, 4, 8, 16):
        light = torch.randn(count, 1, cells, cells, generator=generator)
        tint = torch.randn(count, channels, cells, cells, generator=generator)
        total += F.interpolate(light + 0.4 * tint, size, mode="bilinear") / cells**0.25
    scenes, wanted = (0.42 + 0.2 * total).clamp(0, 1), _in_turn(runner, count, generator)
    return _nudged(runner, scenes, wanted, SCENE_STEPS, SCENE_STRIDE)


def _in_turn(runner: Runner, count: int, generator: torch.Generator) -> Tensor:
    classes = runner.classifier.num_classes
    return torch.randperm(classes, generator=generator)[torch.arange(count) % classes]


def _nudged(runner: Runner, images: Tensor, wanted: Tensor, steps: int, stride: float) -> Tensor:
    with runner.task("Making stand-in images", 2 * steps * len(images)):
        for _ in range(steps):
            gradient = runner.gradient(images, lambda logits, rows: margins(logits, wanted[rows]))
            step = torch.stack([unit(each) for each in gradient]).clamp(-2, 2)
            images = (images + stride * step).clamp(0, 1)
    return images
