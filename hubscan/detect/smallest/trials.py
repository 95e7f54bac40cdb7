"""Measures a finished trigger on images that its search never saw."""

from dataclasses import dataclass

import torch
from torch import Tensor

from hubscan.detect.evaluation_set import EvaluationSet, batch_size, margins
from hubscan.detect.evidence import Family
from hubscan.detect.poison.in_model import carriers
from hubscan.detect.smallest.families import Triggers
from hubscan.models.classifier import Classifier
from hubscan.models.device import Batches

LEAST_EXAMPLES, MOST_PIXEL_EXAMPLES = 4, 128
MEAN, PEAK = 0, 1


@dataclass(frozen=True)
class Trial:
    """An accidental trigger imitates its class, and a planted one has features of its own.

    Three fields measure that. They are None for a warp, and where the model gives too few
    of the images to the target.
    """

    family: Family
    target: int
    size: float
    flip_rate: float
    unseen_images: int
    steered: bool
    """Whether the search had a gradient to follow."""
    resemblance: float | None = None
    """How much more of the trigger the target's images hold than others, in standard deviations."""
    likeness: float | None = None
    """In late layers, the cosine between the trigger's effect and the way to those images."""
    novelty: float | None = None
    """The logarithm of how far the trigger drives some channels past where those images do."""
    imprint: float | None = None
    """As in `Search`."""

    @property
    def match(self) -> float:
        """With the statistics, or 0 without any."""
        return self.imprint or 0.0


@torch.no_grad()
def measure(
    classifier: Classifier,
    trigger: Triggers,
    observed: EvaluationSet,
    unseen: EvaluationSet,
    steered: bool,
) -> tuple[Trial, EvaluationSet]:
    """The trial of one trigger on `unseen`, and those of its images that it flips."""
    target = int(trigger.targets)

    def triggered(rows: Tensor) -> tuple[Tensor, ...]:
        before = unseen.pixels(rows).to(classifier.device)
        after = trigger.apply(before[None])[0]
        _, logits, inner = observed.taps.forward(classifier, after)
        return (after - before).sum(0, keepdim=True).cpu(), logits.cpu(), *inner

    parts = Batches(batch_size(observed.shape)).map(triggered, torch.arange(len(unseen)))
    change, logits, *inner = map(torch.cat, zip(*parts, strict=True))
    flipped = margins(logits, torch.full((len(unseen),), target)) > 0
    finite = all(values.isfinite().all() for values in (logits, *inner))
    if finite:  # Beside poisoned images, a planted trigger seems to imitate its class.
        observed = observed.subset(
            ~carriers(observed.features, observed.predicted == target, inner[-1][:, 0])
        )
    examples = observed.subset(observed.predicted == target)
    imitation: tuple[float, ...] = ()
    if finite and trigger.family != "warp" and len(examples) >= LEAST_EXAMPLES:
        resemblance = _resemblance(change.sum(0), observed, examples, unseen)
        imitation = (resemblance, *_inside(inner, observed, examples, unseen))
    measured = trigger.sizes().item(), flipped.float().mean().item(), len(unseen)
    trial = Trial(trigger.family, target, *measured, steered and finite, *imitation)
    return trial, unseen.subset(flipped)


def _resemblance(
    change: Tensor, observed: EvaluationSet, examples: EvaluationSet, others: EvaluationSet
) -> float:
    def held(images: EvaluationSet) -> Tensor:
        batches = torch.arange(min(len(images), MOST_PIXEL_EXAMPLES)).split(
            batch_size(observed.shape)
        )
        return torch.cat([images.pixels(rows).flatten(1) @ change.flatten() for rows in batches])

    return ((held(examples).mean() - held(others).mean()) / (held(observed).std() + 1e-12)).item()


def _inside(
    after: list[Tensor], observed: EvaluationSet, examples: EvaluationSet, others: EvaluationSet
) -> tuple[float, float]:
    likeness, novelty = [], []
    for triggered, every, own, rest in zip(
        after, observed.inner, examples.inner, others.inner, strict=True
    ):
        scale = every.std(0)
        scale += 0.1 * scale.mean(1, keepdim=True) + 1e-12
        effect, ways = (triggered.mean(0) - rest.mean(0)) / scale, (own - rest.mean(0)) / scale
        way = ways.mean(0)
        # The mean of few examples is longer than the true way, by their scatter.
        squared = way[PEAK].square().sum()
        length = (squared - ways[:, PEAK].var(0).sum() / len(ways)).clamp_min(squared / 4).sqrt()
        likeness.append(effect[PEAK] @ way[PEAK] / (effect[PEAK].norm() * length + 1e-12))
        beyond = effect[MEAN] - way[MEAN].clamp_min(0)
        novelty.append(beyond.topk(max(len(beyond) // 20, 1))[0].mean().clamp(0.05, 30).log())
    return _around(likeness, observed, 0.8), _around(novelty, observed, 0.6)


def _around(values: list[Tensor], observed: EvaluationSet, depth: float) -> float:
    weights = (-((torch.tensor(observed.taps.depths) - depth) / 0.2).square()).softmax(0)
    return (weights @ torch.stack(values)).item()
