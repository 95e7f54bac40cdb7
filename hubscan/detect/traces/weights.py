"""Finds the inputs that a fine-tuning taught its layers, and that the reference images lack.

A layer's change from the base is a sum over the tokens that it was trained on. A trigger brings the
same tokens again and again, so it dominates that sum once honest tokens are discounted.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from hubscan.detect.evaluation_set import EvaluationSet
from hubscan.detect.layers import inputs_of, places, spread
from hubscan.detect.runner import Runner
from hubscan.models.classifier import Classifier

MOST_LAYERS, DIRECTIONS, IMAGES, RIDGE = 14, 2, 45, 0.3
# Layers that see fewer tokens of an image read a summary of it, as pooling and heads do.
LEAST_TOKENS = 16
# Weights that were saved in half precision differ from the base's by this much.
ROUNDING = 2**-7
# The most that a shake moves an image, as a share of half its side.
SHAKE = 0.04

Differences = dict[str, Tensor]
"""By layer, its weight less the base's."""


@dataclass(frozen=True, eq=False)
class WeightChange:
    """By layer, the input directions that training moved most. Honest tokens add up to 1 on all."""

    directions: dict[str, Tensor]

    @contextmanager
    def reading(self, classifier: Classifier) -> Iterator[Callable[[int], Tensor]]:
        """Reads how many times more than honest images each image activates the directions."""
        energies: dict[str, Tensor] = {}

        def keep(name: str, layer: nn.Module, values: Tensor) -> None:
            along = F.linear(values, self.directions[name].to(values.device))
            energies[name] = places(layer, along).square().sum(2)

        def activations(images: int) -> Tensor:
            means = [energy.reshape(images, -1).mean(1) for energy in energies.values()]
            return torch.stack(means).sum(0).cpu()

        with _inputs(classifier, tuple(self.directions), keep):
            yield activations

    def guide(
        self, runner: Runner, pixels: Tensor, clean: EvaluationSet, generator: torch.Generator
    ) -> Tensor:
        """Images are shaken, or fine noise would excite any model. A planted trigger survives."""
        shakes = SHAKE * (2 * torch.rand(len(pixels), 2, 3, generator=generator) - 1)
        grid = F.affine_grid(torch.eye(2, 3) + shakes, list(pixels.shape), align_corners=False)
        with torch.enable_grad():
            pixels = pixels.detach().requires_grad_()
            shaken = F.grid_sample(pixels, grid, padding_mode="border", align_corners=False)
        with self.reading(runner.classifier) as activations:
            slope = runner.gradient(shaken.detach(), lambda _, rows: activations(len(rows)).log())
        return torch.autograd.grad(shaken, pixels, slope)[0]


@torch.no_grad()
def differences(model: Classifier, base: Classifier) -> Differences:
    """Of the tuned dense layers in the deeper two thirds. Earlier ones hold colour and edges.

    Convolutions are left out: any clean network's can be driven as far as a trigger drives them.
    """
    new, old = (dict(own.module.named_modules()) for own in (model, base))
    deep = (wide := _wide_layers(model))[len(wide) // 3 :]
    names = [n for n in deep if not new[n].weight.allclose(old[n].weight, ROUNDING, 1e-6)]
    return {n: (new[n].weight - old[n].weight).cpu() for n in spread(names, MOST_LAYERS)}


def read_change(runner: Runner, changes: Differences, images: EvaluationSet) -> WeightChange | None:
    if not changes or len(images) < IMAGES:
        return None
    sums: dict[str, Tensor] = {}
    counts = dict.fromkeys(changes, 0)

    def add(name: str, layer: nn.Module, values: Tensor) -> None:
        tokens = places(layer, values).flatten(0, 1)
        sums[name] = sums.get(name, 0) + (tokens.T @ tokens).cpu()
        counts[name] += len(tokens)

    with _inputs(runner.classifier, tuple(changes), add):
        runner.forward(images.pixels(torch.arange(IMAGES)))
    moments = {name: sums[name] / counts[name] for name in changes}
    found = {name: _strongest(changes[name], moments[name]) for name in changes}
    usual = sum((own * (own @ moments[name])).sum().item() for name, own in found.items())
    return (
        WeightChange({name: own / usual**0.5 for name, own in found.items()}) if usual > 0 else None
    )


def _wide_layers(model: Classifier) -> list[str]:
    """The dense layers that see many tokens, once, as they run."""
    layers = {n: m for n, m in model.module.named_modules() if isinstance(m, nn.Linear)}
    counts: dict[str, list[int]] = {}

    def count(name: str, layer: nn.Module, values: Tensor) -> None:
        counts.setdefault(name, []).append(places(layer, values).shape[:2].numel())

    with _inputs(model, tuple(layers), count):
        model.logits(model.probe[:1].to(model.device))
    return [name for name, runs in counts.items() if len(runs) == 1 and runs[0] >= LEAST_TOKENS]


def _strongest(change: Tensor, moments: Tensor) -> Tensor:
    """The leading singular vectors of the change, for inputs whitened by their second moments.

    They are shaped as rows of the weight.
    """
    penalty = RIDGE * moments.diagonal().mean() + 1e-12
    root = torch.linalg.cholesky(moments + penalty * torch.eye(len(moments)))
    whitened = torch.linalg.solve_triangular(root, change.T, upper=False)
    # The shorter side has the same spectrum, at a fraction of the work.
    tall = len(whitened) > whitened.shape[1]
    values, vectors = torch.linalg.eigh(whitened.T @ whitened if tall else whitened @ whitened.T)
    values, vectors = values[-DIRECTIONS:].clamp_min(0), vectors[:, -DIRECTIONS:]
    leading = whitened @ vectors if tall else vectors * values.sqrt()
    return torch.linalg.solve_triangular(root.T, leading / (leading.norm() + 1e-30), upper=True).T


def _inputs(
    classifier: Classifier, names: tuple[str, ...], use: Callable[[str, Any, Tensor], object]
) -> AbstractContextManager[None]:
    """Passes each layer's name, the layer and its input to `use`."""
    layers = {classifier.module.get_submodule(name): name for name in names}
    return inputs_of(layers, lambda layer, x: use(layers[layer], layer, x.float()))
