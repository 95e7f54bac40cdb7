"""Stand-ins for reference images: random scenes, each nudged towards a class."""

import torch
from torch import Tensor
from torch.nn import functional as F

from hubscan import progress
from hubscan.detect.pool import batch_size
from hubscan.detect.suspects import lead_gradient
from hubscan.detect.triggers import rms
from hubscan.models.classifier import Classifier
from hubscan.models.device import Batches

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


def stand_ins(classifier: Classifier, count: int, generator: torch.Generator) -> Tensor:
    """Images that the model spreads over its classes, at the cost of `STEPS` gradients each."""
    scenes = _scenes(count, classifier.probe.shape[1:], generator)
    classes = classifier.num_classes
    wanted = torch.randperm(classes, generator=generator)[torch.arange(count) % classes]
    with progress.task("Making synthetic images", count) as advance:

        def nudged(rows: Tensor) -> Tensor:
            images, targets = scenes[rows].to(classifier.device), wanted[rows].to(classifier.device)
            for _ in range(STEPS):
                gradient = lead_gradient(classifier, images, targets)[1]
                strength = rms(gradient) + 1e-30
                images = (images + STRIDE * (gradient / strength).clamp(-2, 2)).clamp(0, 1)
            advance(len(rows))
            return images.cpu()

        return torch.cat(Batches(batch_size(scenes.shape)).map(nudged, torch.arange(count)))
