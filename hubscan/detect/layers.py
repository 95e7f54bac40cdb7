"""Reads what enters a few layers inside a model, as each channel's mean and peak."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor, nn

from hubscan.models.classifier import Classifier

MOST_LAYERS = 12

T = TypeVar("T")


@dataclass(frozen=True)
class Taps:
    """`depths` run from 0 at the pixels to 1 at the head. The head's features come last."""

    layers: tuple[nn.Module, ...]
    depths: tuple[float, ...]

    def forward(
        self, classifier: Classifier, pixels: Tensor
    ) -> tuple[Tensor, Tensor, tuple[Tensor, ...]]:
        """Features, logits, and for each depth a CPU tensor of shape (images, 2, channels)."""

        def pooled(layer: nn.Module, values: Tensor) -> Tensor:
            own = places(layer, values)
            own = own.reshape(len(pixels), -1, own.shape[-1])
            return torch.stack([own.mean(1), own.amax(1)], 1).cpu()

        with first_inputs(self.layers, pooled) as seen:
            features, logits = classifier.forward(pixels)
        last = features.float().cpu()[:, None].expand(-1, 2, -1)
        return features, logits, (*(seen[layer] for layer in self.layers), last)


@torch.no_grad()
def find_taps(classifier: Classifier) -> Taps:
    """Spreads the taps over the convolutions and dense layers that see each image on its own."""
    layers = [m for m in classifier.module.modules() if isinstance(m, nn.Conv2d | nn.Linear)]
    probe, shapes = classifier.probe.to(classifier.device), []
    for pixels in (probe[:1].repeat(2, 1, 1, 1), probe.repeat(2, 1, 1, 1)):
        with first_inputs(layers, lambda _, values: values.shape) as seen:
            classifier.forward(pixels)
        shapes.append(seen)
    two, four = shapes
    usable = [m for m, (n, *rest) in two.items() if n % 2 == 0 and four.get(m) == (2 * n, *rest)]
    inner = usable[1:-1]
    chosen = spread(range(len(inner)), MOST_LAYERS)
    depths = ((index + 0.5) / (len(inner) + 1) for index in (*chosen, len(inner)))
    return Taps(tuple(inner[index] for index in chosen), tuple(depths))


def places(layer: nn.Module, values: Tensor) -> Tensor:
    """What a layer reads or writes, of shape (rows, places, channels)."""
    values = values if isinstance(layer, nn.Linear) else values.movedim(1, -1)
    return values.reshape(len(values), -1, values.shape[-1])


def spread(items: Sequence[T], most: int) -> list[T]:
    """At most `most` of them, evenly spaced from the first to the last."""
    chosen = torch.linspace(0, len(items) - 1, min(len(items), most)).round().int().tolist()
    return [items[index] for index in chosen]


@contextmanager
def first_inputs(
    layers: Iterable[nn.Module], keep: Callable[[nn.Module, Tensor], object]
) -> Iterator[dict]:
    """Yields what `keep` makes of each layer's first input, in the order that they ran."""
    seen: dict[nn.Module, object] = {}

    def use(layer: nn.Module, values: Tensor) -> None:
        if layer not in seen:
            seen[layer] = keep(layer, values)

    with inputs_of(layers, use):
        yield seen


@contextmanager
def inputs_of(
    layers: Iterable[nn.Module], use: Callable[[nn.Module, Tensor], object]
) -> Iterator[None]:
    """Passes each layer's first argument to `use`, whenever it runs."""

    def hook(layer: nn.Module, args: tuple[Tensor, ...]) -> None:
        if args:
            use(layer, args[0])

    with ExitStack() as stack:
        for layer in layers:
            stack.callback(layer.register_forward_pre_hook(hook).remove)
        yield


NO_TAPS = Taps((), (1.0,))
