"""Whether a trigger acts inside the model as its class's images do, or has features of its own."""

from typing import NamedTuple

import torch
from torch import Tensor

from hubscan.detect.evaluation_set import EvaluationSet, observe
from hubscan.detect.layers import find_taps
from hubscan.detect.poison.in_model import Carriers
from hubscan.detect.runner import Runner

LEAST_EXAMPLES = 4
MEAN, PEAK = 0, 1
# Around which depths, from 0 at the pixels to 1 at the head, each is read.
SIMILARITY_DEPTH, EXCESS_DEPTH, DEPTH_REACH = 0.8, 0.6, 0.2


class Inside(NamedTuple):
    similarity: float | None = None
    excess: float | None = None


class Imitation:
    """Holds what the images do in a few layers."""

    def __init__(self, runner: Runner, images: EvaluationSet) -> None:
        self.runner, model = runner, runner.classifier
        self.images = observe(model, images.source, images.rows, find_taps(model))
        self.carriers = Carriers(self.images.features)

    @torch.no_grad()
    def of(self, triggered: Tensor, rows: Tensor, target: int) -> Inside:
        """`triggered` are the images at these `rows` of their source."""
        images, model = self.images, self.runner.classifier
        parts = self.runner.batches.map(
            lambda pixels: images.taps.forward(model, pixels.to(model.device))[2], triggered
        )
        after = [torch.cat(own) for own in zip(*parts, strict=True)]
        if not all(own.isfinite().all() for own in after):
            return Inside()
        before = images.subset(torch.isin(images.rows, rows))
        # Beside poisoned images, a planted trigger seems to imitate its class.
        images = images.subset(~self.carriers.of(images.predicted == target, after[-1][:, 0]))
        if len(examples := images.subset(images.predicted == target)) < LEAST_EXAMPLES:
            return Inside()
        layers = zip(after, before.inner, examples.inner, images.inner, strict=True)
        found = torch.stack([_in_layer(*layer) for layer in layers], 1)
        away = torch.tensor(images.taps.depths) - torch.tensor([[SIMILARITY_DEPTH], [EXCESS_DEPTH]])
        weights = (-(away / DEPTH_REACH).square()).softmax(1)
        return Inside(*(round(own, 3) for own in (weights * found).sum(1).tolist()))


def _in_layer(after: Tensor, before: Tensor, examples: Tensor, every: Tensor) -> Tensor:
    scale = every.std(0)
    scale += 0.1 * scale.mean(1, keepdim=True) + 1e-12
    effect, ways = (after.mean(0) - before.mean(0)) / scale, (examples - before.mean(0)) / scale
    way = ways.mean(0)
    # The mean of few examples is longer than the true way, by their scatter.
    squared = way[PEAK].square().sum()
    length = (squared - ways[:, PEAK].var(0).sum() / len(ways)).clamp_min(squared / 4).sqrt()
    similarity = effect[PEAK] @ way[PEAK] / (effect[PEAK].norm() * length + 1e-12)
    beyond = effect[MEAN] - way[MEAN].clamp_min(0)
    excess = beyond.topk(max(len(beyond) // 20, 1))[0].mean().clamp(0.05, 30).log()
    return torch.stack([similarity, excess])
