"""Images together with what the model makes of them before any trigger is applied."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from hubscan import progress
from hubscan.detect.taps import NO_TAPS, Taps
from hubscan.errors import ModelError
from hubscan.models.classifier import Classifier
from hubscan.models.device import Batches

# Small batches of large images stay in the processor's cache, and run faster than large ones.
PIXELS_PER_BATCH = 16 * 224 * 224


def batch_size(shape: tuple[int, ...]) -> int:
    return max(2, min(128, PIXELS_PER_BATCH // (shape[-1] * shape[-2])))


@dataclass(frozen=True)
class Pool:
    """`lead` is how far each image's best logit is ahead of its second best."""

    source: Callable[[Tensor], Tensor]
    rows: Tensor
    shape: tuple[int, int, int]
    taps: Taps
    predicted: Tensor
    lead: Tensor
    inner: tuple[Tensor, ...]
    """What the taps read."""

    @property
    def features(self) -> Tensor:
        return self.inner[-1][:, 0]

    def __len__(self) -> int:
        return len(self.rows)

    def pixels(self, chosen: Tensor) -> Tensor:
        return self.source(self.rows[chosen])

    def subset(self, chosen: Tensor | slice) -> "Pool":
        rows, predicted, lead, *inner = (
            values[chosen] for values in (self.rows, self.predicted, self.lead, *self.inner)
        )
        return replace(self, rows=rows, predicted=predicted, lead=lead, inner=tuple(inner))

    def accuracy(self, labels: Tensor | None) -> float | None:
        """`labels` has an entry for each row of the source, -1 where it is unknown."""
        if labels is None or not (known := labels[self.rows] >= 0).any():
            return None
        return (self.predicted == labels[self.rows])[known].float().mean().item()

    def outside(self, target: int) -> Tensor:
        """The images that the model does not already give to `target`."""
        return (self.predicted != target).nonzero()[:, 0]


@torch.no_grad()
def observe(
    classifier: Classifier, source: Callable[[Tensor], Tensor], count: int, taps: Taps = NO_TAPS
) -> Pool:
    """Runs the model once over the first `count` images of `source`."""
    rows = torch.arange(count)
    channels, height, width = source(rows[:1]).shape[1:]
    with progress.task("Running the model on the images", count) as advance:

        def run(batch: Tensor) -> tuple[Tensor, ...]:
            features, logits, inner = taps.forward(classifier, source(batch).to(classifier.device))
            if not (features.isfinite().all() and logits.isfinite().all()):
                raise ModelError(
                    "The model's output holds NaN or infinity on some images. Its weights are "
                    "damaged or its training diverged; scan an intact checkpoint."
                )
            best, classes = logits.topk(2)
            advance(len(batch))
            return classes[:, 0].cpu(), (best[:, 0] - best[:, 1]).cpu(), *inner

        parts = Batches(batch_size((height, width))).map(run, rows)
    predicted, lead, *inner = map(torch.cat, zip(*parts, strict=True))
    return Pool(source, rows, (channels, height, width), taps, predicted, lead, tuple(inner))
