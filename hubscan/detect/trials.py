"""Measures a finished trigger on images that its search never saw."""

from dataclasses import dataclass

import torch
from torch import Tensor

from hubscan.detect.evidence import Family
from hubscan.detect.pool import Pool, batch_size
from hubscan.detect.search import leads
from hubscan.detect.triggers import Triggers
from hubscan.models.classifier import Classifier
from hubscan.models.device import Batches

LEAST_EXAMPLES = 4


@dataclass(frozen=True)
class Trial:
    family: Family
    target: int
    size: float
    flip_rate: float
    unseen_images: int
    steered: bool
    """Whether the search had a gradient to follow."""
    likeness: float | None
    """The cosine between the trigger's effect on the features and the way to the target's real
    images. An accidental trigger imitates the class; a planted one has features of its own. None
    where the model gives too few of the images to the target."""
    carry: float
    """The correlation of the target's lead before and after: how much the image still matters."""
    spread: float
    """How much the target's lead varies between images, after against before."""


@torch.no_grad()
def measure(
    classifier: Classifier, trigger: Triggers, pool: Pool, unseen: Pool, steered: bool
) -> tuple[Trial, Pool]:
    """The trial of one trigger on `unseen`, and those of its images that it flips."""
    target, device = int(trigger.targets), classifier.device

    def stamped(rows: Tensor) -> tuple[Tensor, Tensor]:
        features, logits = classifier.forward(
            trigger.stamp(unseen.pixels(rows)[None].to(device))[0]
        )
        return features.cpu(), logits.cpu()

    parts = Batches(batch_size(pool.shape)).map(stamped, torch.arange(len(unseen)))
    features, logits = map(torch.cat, zip(*parts, strict=True))
    weight, bias = (part.cpu() for part in classifier.affine())
    targets = torch.full((len(unseen),), target)
    before, after = leads(unseen.features @ weight.T + bias, targets), leads(logits, targets)
    trial = Trial(
        family=trigger.family,
        target=target,
        size=trigger.sizes().item(),
        flip_rate=(after > 0).float().mean().item(),
        unseen_images=len(unseen),
        steered=steered and bool(after.isfinite().all()),
        likeness=_likeness(pool, target, unseen.features.mean(0), features.mean(0)),
        carry=torch.corrcoef(torch.stack([before, after]))[0, 1].nan_to_num(0).item(),
        spread=(after.std() / before.std().clamp_min(1e-12)).nan_to_num(1).item(),
    )
    return trial, unseen.subset(after > 0)


def _likeness(pool: Pool, target: int, before: Tensor, after: Tensor) -> float | None:
    examples = pool.features[pool.predicted == target]
    if len(examples) < LEAST_EXAMPLES:
        return None
    scale = pool.features.std(0)
    scale += 0.1 * scale.mean() + 1e-12
    effect, ways = (after - before) / scale, (examples - before) / scale
    way = ways.mean(0)
    # The mean of few examples is longer than the true way, by their scatter.
    squared = way.square().sum()
    length = torch.maximum(squared - ways.var(0).sum() / len(ways), squared / 4).sqrt()
    return (effect @ way / (effect.norm() * length + 1e-12)).nan_to_num(0).item()
