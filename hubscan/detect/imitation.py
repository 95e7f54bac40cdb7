"""Whether a trigger acts inside the model as its class's images do, or has features of its own."""

from typing import NamedTuple

import torch
from torch import Tensor

from hubscan.detect.evaluation_set import EvaluationSet
from hubscan.detect.poison.in_model import carriers
from hubscan.detect.runner import Runner

LEAST_EXAMPLES = 4
MEAN, PEAK = 0, 1
# Around which depths, from 0 at the pixels to 1 at the head, each is read.
SIMILARITY_DEPTH, EXCESS_DEPTH, DEPTH_REACH = 0.8, 0.6, 0.2


class Imitation(NamedTuple):
    similarity: float | None = None
    excess: float | None = None


@torch.no_grad()
def imitation(
    runner: Runner, images: EvaluationSet, rows: Tensor, triggered: Tensor, target: int
) -> Imitation:
    """`triggered` are the images at these `rows` of their source. `images` hold what taps read."""

    def read(pixels: Tensor) -> tuple[Tensor, ...]:
        return images.taps.forward(runner.classifier, pixels.to(runner.classifier.device))[2]

    after = [torch.cat(own) for own in zip(*runner.batches.map(read, triggered), strict=True)]
    if not all(own.isfinite().all() for own in after):
        return Imitation()
    before = images.subset(torch.isin(images.rows, rows))
    # Beside poisoned images, a planted trigger seems to imitate its class.
    images = images.subset(~carriers(images.features, images.predicted == target, after[-1][:, 0]))
    if len(examples := images.subset(images.predicted == target)) < LEAST_EXAMPLES:
        return Imitation()
    layers = zip(after, before.inner, examples.inner, images.inner, strict=True)
    found = torch.stack([_in_layer(*layer) for layer in layers], 1)
    away = torch.tensor(images.taps.depths) - torch.tensor([[SIMILARITY_DEPTH], [EXCESS_DEPTH]])
    weights = (-(away / DEPTH_REACH).square()).softmax(1)
    return Imitation(*(round(own, 3) for own in (weights * found).sum(1).tolist()))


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
