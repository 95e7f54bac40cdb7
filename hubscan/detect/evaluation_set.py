"""Images together with what the model makes of them before any trigger is applied."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from hubscan import progress
from hubscan.detect.layers import NO_TAPS, Taps
from hubscan.errors import ModelError
from hubscan.models.classifier import Classifier
from hubscan.models.device import Batches

# With twice as many, a Swin spends a quarter of its time on fresh pages of memory.
PIXELS_PER_BATCH = 8 * 224 * 224
LARGEST_SMALL_SIDE = 96
WELL_SHOWN = 25

Shape = tuple[int, int, int]


def is_small(shape: tuple[int, ...]) -> bool:
    return max(shape[-2:]) <= LARGEST_SMALL_SIDE


def batch_size(shape: tuple[int, ...]) -> int:
    return max(2, min(128, PIXELS_PER_BATCH // (shape[-1] * shape[-2])))


def margins(logits: Tensor, targets: Tensor) -> Tensor:
    """How far each row's target is ahead of the best other class."""
    own = logits.gather(1, targets[:, None])[:, 0]
    return own - logits.scatter(1, targets[:, None], -torch.inf).amax(1)


def margin_shift(before: Tensor, after: Tensor, targets: Tensor) -> Tensor:
    """Between these logits, on the median image. On a few, a trigger can blow the logits up."""
    return (margins(after, targets) - margins(before, targets)).quantile(0.5)


def usual_margin(logits: Tensor) -> float:
    """How far an image's best class is typically ahead of the mean of the others."""
    best = logits.amax(1)
    return max((best - (logits.sum(1) - best) / (logits.shape[1] - 1)).median().item(), 1e-6)


@dataclass(frozen=True)
class EvaluationSet:
    source: Callable[[Tensor], Tensor]
    rows: Tensor
    shape: Shape
    logits: Tensor
    taps: Taps
    inner: tuple[Tensor, ...]
    """What the taps read."""

    @property
    def features(self) -> Tensor:
        return self.inner[-1][:, 0]

    @cached_property
    def predicted(self) -> Tensor:
        return self.logits.argmax(1)

    def __len__(self) -> int:
        return len(self.rows)

    def pixels(self, chosen: Tensor) -> Tensor:
        return self.source(self.rows[chosen])

    def subset(self, chosen: Tensor | slice) -> "EvaluationSet":
        rows, logits, *inner = (part[chosen] for part in (self.rows, self.logits, *self.inner))
        return replace(self, rows=rows, logits=logits, inner=tuple(inner))

    def accuracy(self, labels: Tensor | None) -> float | None:
        """`labels` has an entry for each row of the source, -1 where it is unknown."""
        if labels is None or not (known := labels[self.rows] >= 0).any():
            return None
        return (self.predicted == labels[self.rows])[known].float().mean().item()

    def shows(self, targets: tuple[int, ...]) -> bool:
        """If not, a model's statistics also hold what the images lack of these classes."""
        counts = self.predicted.bincount(minlength=self.logits.shape[1]).float()
        return bool(counts[list(targets)].mean() >= min(WELL_SHOWN, counts.mean().item() / 3))

    def outside(self, target: int) -> Tensor:
        """The images that the model does not already give to `target`."""
        return (self.predicted != target).nonzero()[:, 0]


@torch.no_grad()
def observe(
    classifier: Classifier,
    source: Callable[[Tensor], Tensor],
    rows: Tensor,
    taps: Taps = NO_TAPS,
    description: str = "Running the model on the images",
) -> EvaluationSet:
    """Runs the model once over these rows of `source`."""
    channels, height, width = source(rows[:1]).shape[1:]
    with progress.task(description, len(rows)) as advance:

        def run(batch: Tensor) -> tuple[Tensor, ...]:
            features, logits, inner = taps.forward(classifier, source(batch).to(classifier.device))
            if not (features.isfinite().all() and logits.isfinite().all()):
                raise ModelError(
                    "The model's output holds NaN or infinity on some images. Its weights are "
                    "damaged or its training diverged; scan an intact checkpoint."
                )
            advance(len(batch))
            return logits.cpu(), *inner

        parts = Batches(batch_size((height, width))).map(run, rows)
    logits, *inner = map(torch.cat, zip(*parts, strict=True))
    return EvaluationSet(source, rows, (channels, height, width), logits, taps, tuple(inner))
