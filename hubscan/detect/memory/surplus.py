"""Measures how well a trigger explains a surplus: what some images hold and honest ones lack."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from hubscan.detect.memory.gauges import Gauge, Gauges
from hubscan.detect.memory.recall import Climb, Draft, Drafts, Traces
from hubscan.detect.pool import Pool
from hubscan.detect.ridge import PENALTY
from hubscan.detect.triggers.runner import Runner

# A surplus is a mean over many images, so a recall aims with a running mean of its effect.
MOMENTUM = 0.75
MOST_NATURAL = 400


@dataclass(frozen=True, eq=False)
class Span:
    """Some columns of a reading. `ways` are those in which honest images differ there."""

    columns: Tensor
    scale: Tensor
    ways: Tensor
    damping: Tensor
    surplus: Tensor

    def unnatural(self, change: Tensor) -> Tensor:
        scaled = change * self.scale
        return scaled - (scaled @ self.ways.T * self.damping) @ self.ways

    @cached_property
    def unexplained(self) -> Tensor:
        return self.unnatural(self.surplus)


@dataclass(frozen=True, eq=False)
class Surplus:
    """`natural` holds readings of honest images, less their mean.

    A trigger is fitted on `layers`, and its imprint is read in `judges`.
    """

    gauges: Gauges
    layers: Sequence[Gauge]
    judges: Sequence[Gauge]
    natural: Tensor
    scale: Tensor
    surplus: Tensor
    drafts: Drafts
    excitable = False

    def guide(self, draft: Draft) -> Climb:
        layers = self.layers[: max(1, round(draft.depth * len(self.layers)))]
        span, so_far = self._span(layers, 0.5), None

        def climb(
            runner: Runner, pixels: Tensor, clean: Pool, generator: torch.Generator
        ) -> tuple[Tensor, Tensor]:
            def objective(logits: Tensor, rows: Tensor) -> Tensor:
                nonlocal so_far
                change = read(len(rows)) - clean.inner[0][rows][:, span.columns]
                effect = span.unnatural(change.mean(0)).nan_to_num(0, 0, 0)
                effect = effect / (effect.detach().norm() + 1e-12)
                effect = effect if so_far is None else effect.lerp(so_far, MOMENTUM)
                so_far = effect.detach()
                return torch.cosine_similarity(effect, span.unexplained, 0)

            with self.gauges.reading(runner.classifier, layers) as read:
                return runner.climb(pixels, objective)

        return climb

    def measure(self, runner: Runner, pixels: Tensor, clean: Pool) -> tuple[Tensor, Tensor, Traces]:
        features, logits, readings = runner.tapped(pixels, self.gauges)
        return features, logits, Traces(self.imprint((readings - clean.inner[0]).mean(0)))

    def imprint(self, change: Tensor) -> float:
        """The cosine between a change of the readings and the surplus, natural ways aside."""
        span = self._judging
        effect = span.unnatural(change[span.columns])
        return torch.cosine_similarity(effect, span.unexplained, 0).item()

    @cached_property
    def _judging(self) -> Span:
        return self._span(self.judges, 1.0)

    def _span(self, layers: Sequence[Gauge], power: float) -> Span:
        """A `power` of a half whitens, which suits a fit. One of 1 leaves a residual."""
        columns = self.gauges.columns(layers)
        natural = self.natural[:, columns] * self.scale[columns]
        variances, mixes = torch.linalg.eigh((natural @ natural.T).double())
        penalty = PENALTY * variances.mean() + 1e-12
        variances = variances.clamp_min(1e-4 * penalty)
        ways = (mixes / variances.sqrt()).float().T @ natural
        damping = 1 - (penalty / (variances + penalty)) ** power
        return Span(columns, self.scale[columns], ways, damping.float(), self.surplus[columns])


def scale_of(gauges: Gauges, readings: Tensor) -> Tensor:
    """Gives each column a deviation of 1. A dead channel holds only rounding, and gets none."""
    parts = readings.std(0).split([g.channels for g in gauges.gauges for _ in range(2)])
    return torch.cat([(own > 0.01 * own.median()) / own.clamp_min(1e-12) for own in parts])
