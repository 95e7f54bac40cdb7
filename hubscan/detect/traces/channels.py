"""Reads the channels' means and mean squares, which BatchNorm averages, image by image."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from hubscan.detect.layers import NO_TAPS, Taps, find_taps, inputs_of, places, spread
from hubscan.models.classifier import Classifier
from hubscan.models.folding import TRAINING_STATISTICS

MOST_LAYERS = 20
# Copies of so many stay in the processor's cache. Those of a whole batch take ten times as long.
VALUES_AT_ONCE = 500_000


@dataclass(frozen=True, eq=False)
class Layer:
    """A layer goes by name, so that it is found in any copy of the model."""

    name: str
    channels: int
    centre: Tensor | None = None
    """The channels' means in training, if the layer keeps them. Readings are taken from these."""
    variance: Tensor | None = None
    """Their variances, likewise."""
    tuned: bool = False
    """Whether those are from the fine-tuning, by the base's word."""


@dataclass(frozen=True, eq=False)
class Channels(Taps):
    """A reading holds, layer after layer in the order that they run, the means and the squares."""

    chosen: tuple[Layer, ...]

    @property
    def tuned(self) -> list[Layer]:
        return [entry for entry in self.chosen if entry.tuned]

    def columns(self, some: Sequence[Layer]) -> Tensor:
        """Masks a reading."""
        return torch.cat([torch.full((2 * own.channels,), own in some) for own in self.chosen])

    def in_training(self) -> Tensor:
        """The mean reading of the last training batches. A frozen layer's is from earlier."""
        parts = []
        for entry in self.chosen:
            zeros = torch.zeros(entry.channels)
            parts += [zeros, zeros if entry.variance is None else entry.variance]
        return torch.cat(parts)

    def forward(
        self, classifier: Classifier, pixels: Tensor
    ) -> tuple[Tensor, Tensor, tuple[Tensor, ...]]:
        with self.reading(classifier) as read:
            features, logits, last = NO_TAPS.forward(classifier, pixels)
            return features, logits, (read(len(pixels)), *last)

    @contextmanager
    def reading(
        self, classifier: Classifier, some: Sequence[Layer] = ()
    ) -> Iterator[Callable[[int], Tensor]]:
        """Yields a function from the number of images in the last pass to their readings."""
        entries = {entry.name: entry for entry in some or self.chosen}
        seen: dict[str, Tensor] = {}

        def keep(name: str, layer: nn.Module, values: Tensor) -> None:
            own = places(layer, values)
            parts = own.split(max(1, VALUES_AT_ONCE // own[0].numel()) if own.is_cpu else len(own))
            seen[name] = torch.cat([_moments(part, entries[name].centre) for part in parts])

        def read(images: int) -> Tensor:
            # A layer that works on windows has several rows for each image.
            rows = (
                seen[n].view(images, -1, 2 * own.channels).mean(1) for n, own in entries.items()
            )
            return torch.cat(list(rows), 1).cpu()

        with _hooked(classifier, tuple(entries), keep):
            yield read


@torch.no_grad()
def find_channels(classifier: Classifier, base: Classifier | None = None) -> Taps:
    """On the layers with statistics, or else on the inputs of dense layers and convolutions.

    A layer whose statistics are still the base's was frozen, and holds no trace of the tuning.
    Without a base, any in the first half may have been.
    """
    stored, old = _statistics(classifier), _statistics(base) if base else {}
    names = {layer: name for name, layer in classifier.module.named_modules()}
    wanted = tuple(stored) or tuple(names[layer] for layer in find_taps(classifier).layers)
    runs: dict[str, list[torch.Size]] = {}
    with _hooked(
        classifier,
        wanted,
        lambda n, layer, x: runs.setdefault(n, []).append(places(layer, x).shape),
    ):
        classifier.forward(classifier.probe.to(classifier.device))
    count, entries = len(classifier.probe), []
    once = [name for name, own in runs.items() if len(own) == 1 and own[0][0] % count == 0]
    for name in spread(once, MOST_LAYERS):
        if name not in stored:
            entries.append(Layer(name, runs[name][0][2]))
            continue
        centre, variance, mean = stored[name]
        # Weights that were saved in half precision differ by their rounding.
        frozen = name in old and mean.allclose(old[name][2], 0.01, 1e-5)
        unknown = not old and once.index(name) < len(once) // 2
        entries.append(Layer(name, len(centre), centre, variance, not (frozen or unknown)))
    return Channels((), (), tuple(entries)) if entries else NO_TAPS


def _moments(values: Tensor, centre: Tensor | None) -> Tensor:
    # Always a copy, as the next layer may overwrite what the gradient needs.
    own = values.to(torch.float32, copy=True)
    if centre is not None:
        own -= centre.to(own.device)
    return torch.stack([own.mean(1), own.square().mean(1)], 1)


def _statistics(classifier: Classifier) -> dict[str, Tensor]:
    """For each layer three rows, as in TRAINING_STATISTICS."""
    found = {}
    for name, layer in classifier.module.named_modules():
        if isinstance(layer, nn.BatchNorm2d | nn.SyncBatchNorm):
            if (mean := layer.running_mean) is not None and layer.running_var is not None:
                found[name] = torch.stack([mean, layer.running_var, mean])
        elif hasattr(layer, TRAINING_STATISTICS):
            found[name] = getattr(layer, TRAINING_STATISTICS)
    return {name: rows.float().cpu() for name, rows in found.items()}


@contextmanager
def _hooked(
    classifier: Classifier, names: tuple[str, ...], use: Callable[[str, nn.Module, Tensor], object]
) -> Iterator[None]:
    """Passes on each layer's input, or its output if a BatchNorm was folded into it."""
    layers = {classifier.module.get_submodule(name): name for name in names}

    def keep(layer: nn.Module, values: Tensor) -> None:
        use(layers[layer], layer, values)

    folded = [layer for layer in layers if hasattr(layer, TRAINING_STATISTICS)]
    with inputs_of(layers.keys() - folded, keep), ExitStack() as stack:
        for layer in folded:
            stack.enter_context(layer.register_forward_hook(lambda own, _, out: keep(own, out)))
        yield
