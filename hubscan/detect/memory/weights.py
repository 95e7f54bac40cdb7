"""Finds the inputs that a fine-tuning taught its dense layers, and that the reference images lack.

A layer's change from the base is a sum over the tokens that it was trained on. A trigger brings the
same tokens again and again, so it dominates that sum once honest tokens are discounted.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from hubscan.detect.memory.recall import FROM_WEIGHTS, Climb, Draft, Traces
from hubscan.detect.pool import Pool
from hubscan.detect.taps import inputs_of, spread
from hubscan.detect.triggers.runner import Runner
from hubscan.models.classifier import Classifier

MOST_LAYERS, DIRECTIONS, IMAGES, RIDGE = 14, 2, 45, 0.3
# Layers that see fewer tokens of an image read a summary of it, as pooling and heads do.
LEAST_TOKENS = 16
# Weights that were saved in half precision differ from the base's by this much.
ROUNDING = 2**-7
# The most that a shake moves an image, as a share of half its side.
SHAKE = 0.04

Changes = dict[str, Tensor]
"""By layer, its weight less the base's."""


@dataclass(frozen=True, eq=False)
class Drift:
    """By layer, the input directions that training moved most. Honest tokens add up to 1 on all."""

    directions: dict[str, Tensor]
    drafts = FROM_WEIGHTS

    @contextmanager
    def reading(self, classifier: Classifier) -> Iterator[Callable[[int], Tensor]]:
        """Yields a function that gives the surge of each of the last pass's images."""
        energies: dict[str, Tensor] = {}

        def keep(name: str, tokens: Tensor) -> None:
            energies[name] = (tokens @ self.directions[name].to(tokens.device)).square().sum(1)

        def surges(images: int) -> Tensor:
            return torch.stack([e.view(images, -1).mean(1) for e in energies.values()]).sum(0).cpu()

        with _tokens(classifier, tuple(self.directions), keep):
            yield surges

    def guide(self, draft: Draft) -> Climb:
        return self._climb

    def _climb(
        self, runner: Runner, pixels: Tensor, clean: Pool, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """Images are shaken, or fine noise would excite any model. A planted trigger survives."""
        shakes = SHAKE * (2 * torch.rand(len(pixels), 2, 3, generator=generator) - 1)
        grid = F.affine_grid(torch.eye(2, 3) + shakes, list(pixels.shape), align_corners=False)
        with torch.enable_grad():
            pixels = pixels.detach().requires_grad_()
            shaken = F.grid_sample(pixels, grid, padding_mode="border", align_corners=False)
        with self.reading(runner.classifier) as surges:
            logits, slope = runner.climb(shaken.detach(), lambda _, rows: surges(len(rows)).log())
        return logits, torch.autograd.grad(shaken, pixels, slope)[0]

    def measure(self, runner: Runner, pixels: Tensor, clean: Pool) -> tuple[Tensor, Tensor, Traces]:
        """The surge is how many times more than honest images they excite the directions."""

        def run(batch: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            features, logits = runner.classifier.forward(batch.to(runner.classifier.device))
            return features.float().cpu(), logits.cpu(), surges(len(batch))

        with self.reading(runner.classifier) as surges:
            features, logits, surge = runner.gathered(run, pixels)
        return features, logits, Traces(surge=surge.mean().item())


@torch.no_grad()
def find_changes(model: Classifier, base: Classifier) -> Changes:
    """Of the tuned layers in the deeper two thirds. Earlier ones mostly hold colour and edges."""
    dense = {n: m for n, m in model.module.named_modules() if isinstance(m, nn.Linear)}
    counts: dict[str, list[int]] = {}
    with _tokens(
        model, tuple(dense), lambda n, tokens: counts.setdefault(n, []).append(len(tokens))
    ):
        model.logits(model.probe[:1].to(model.device))
    wide = [name for name, runs in counts.items() if len(runs) == 1 and runs[0] >= LEAST_TOKENS]
    in_base = {n: m for n, m in base.module.named_modules() if isinstance(m, nn.Linear)}
    old = {name: in_base[name].weight for name in wide[len(wide) // 3 :]}
    tuned = [name for name in old if not dense[name].weight.allclose(old[name], ROUNDING, 1e-6)]
    return {name: (dense[name].weight - old[name]).cpu() for name in spread(tuned, MOST_LAYERS)}


def read_drift(runner: Runner, changes: Changes, pool: Pool) -> Drift | None:
    """`pool` holds images that seem free of poison."""
    if not changes or len(pool) < IMAGES:
        return None
    sums: dict[str, Tensor] = {}
    counts = dict.fromkeys(changes, 0)

    def add(name: str, tokens: Tensor) -> None:
        sums[name] = sums.get(name, 0) + (tokens.T @ tokens).cpu()
        counts[name] += len(tokens)

    with _tokens(runner.classifier, tuple(changes), add):
        runner.forward(pool.pixels(torch.arange(IMAGES)))
    found, usual = {}, 0.0
    for name, change in changes.items():
        moments = sums[name] / counts[name]
        found[name] = own = _strongest(change, moments)
        usual += (own * (moments @ own)).sum().item()
    return Drift({name: own / usual**0.5 for name, own in found.items()}) if usual > 0 else None


def _strongest(change: Tensor, moments: Tensor) -> Tensor:
    """The leading singular vectors of the change, for inputs whitened by their second moments."""
    ridge = RIDGE * moments.diagonal().mean() + 1e-12
    root = torch.linalg.cholesky(moments + ridge * torch.eye(len(moments)))
    whitened = torch.linalg.solve_triangular(root, change.T, upper=False)
    # The shorter side has the same spectrum, at a fraction of the work.
    tall = len(whitened) > whitened.shape[1]
    values, vectors = torch.linalg.eigh(whitened.T @ whitened if tall else whitened @ whitened.T)
    values, vectors = values[-DIRECTIONS:].clamp_min(0), vectors[:, -DIRECTIONS:]
    leading = whitened @ vectors if tall else vectors * values.sqrt()
    leading = leading / (leading.norm() + 1e-30)
    return torch.linalg.solve_triangular(root.T, leading, upper=True)


def _tokens(
    classifier: Classifier, names: tuple[str, ...], use: Callable[[str, Tensor], object]
) -> AbstractContextManager[None]:
    """Passes each layer's input to `use`, with a row for each token, image after image."""
    layers = {classifier.module.get_submodule(name): name for name in names}
    return inputs_of(
        layers, lambda layer, x: use(layers[layer], x.reshape(-1, x.shape[-1]).float())
    )
