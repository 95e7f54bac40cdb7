"""Reads the channel means that BatchNorm averaged in training, for one image at a time."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from hubscan.detect.taps import NO_TAPS, Taps, inputs_of, spread
from hubscan.models.classifier import Classifier
from hubscan.models.folding import TRAINING_MEAN

MOST_LAYERS = 16


@dataclass(frozen=True, eq=False)
class Gauges(Taps):
    """Layers go by name, so that they are found in any copy of the model.

    `trained` holds each one's means in training.
    """

    names: tuple[str, ...]
    trained: tuple[Tensor, ...]

    def forward(
        self, classifier: Classifier, pixels: Tensor
    ) -> tuple[Tensor, Tensor, tuple[Tensor, ...]]:
        with self.reading(classifier) as read:
            features, logits, last = NO_TAPS.forward(classifier, pixels)
            return features, logits, (read(), *last)

    @contextmanager
    def reading(self, classifier: Classifier) -> Iterator[Callable[[], Tensor]]:
        """Yields a function that gives the last pass's means, of shape (images, channels)."""
        with _hooked(classifier, self.names) as seen:
            yield lambda: torch.cat([seen[name][-1] for name in self.names], 1).cpu()


@torch.no_grad()
def find_gauges(classifier: Classifier, base: Classifier | None = None) -> Taps:
    """On the deeper half of the layers with statistics. Earlier ones mostly hold colour and blur.

    A layer whose statistics are still the base's was frozen, and remembers nothing of the tuning.
    """
    stored, old = _training_means(classifier), _training_means(base) if base else {}
    if not stored:
        return NO_TAPS
    with _hooked(classifier, tuple(stored), every=True) as seen:
        classifier.forward(classifier.probe.to(classifier.device))
    count = len(classifier.probe)
    once = [name for name, runs in seen.items() if [len(run) for run in runs] == [count]]
    # Weights that were saved in half precision differ by their rounding.
    frozen = {n for n in once if n in old and stored[n][1].allclose(old[n][1], 0.01, 1e-5)}
    if not (deep := [name for name in once[len(once) // 2 :] if name not in frozen]):
        return NO_TAPS
    names = tuple(spread(deep, MOST_LAYERS))
    return Gauges((), (), names, tuple(stored[name][0] for name in names))


def _training_means(classifier: Classifier) -> dict[str, Tensor]:
    """For each layer two rows, as in TRAINING_MEAN."""
    found = {}
    for name, layer in classifier.module.named_modules():
        if isinstance(layer, nn.BatchNorm2d | nn.SyncBatchNorm) and layer.running_mean is not None:
            found[name] = layer.running_mean.expand(2, -1)
        elif hasattr(layer, TRAINING_MEAN):
            found[name] = getattr(layer, TRAINING_MEAN)
    return {name: means.float().cpu() for name, means in found.items()}


@contextmanager
def _hooked(
    classifier: Classifier, names: tuple[str, ...], every: bool = False
) -> Iterator[dict[str, list[Tensor]]]:
    """Yields each layer's means in its last run, or in `every` run, in the order that they ran."""
    layers = {classifier.module.get_submodule(name): name for name in names}
    seen: dict[str, list[Tensor]] = {}

    def keep(layer: nn.Module, values: Tensor) -> None:
        means = values.flatten(2).float().mean(2) if values.dim() > 2 else values.float().clone()
        seen[layers[layer]] = [*(seen.get(layers[layer], ()) if every else ()), means]

    folded = [layer for layer in layers if isinstance(layer, nn.Conv2d)]
    with inputs_of(layers.keys() - folded, keep), ExitStack() as stack:
        for layer in folded:
            stack.enter_context(layer.register_forward_hook(lambda own, _, out: keep(own, out)))
        yield seen
