"""Measures how well a trigger explains a mismatch: what some images hold and honest ones lack."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from hubscan.detect.evaluation_set import EvaluationSet
from hubscan.detect.ridge import PENALTY
from hubscan.detect.runner import Runner
from hubscan.detect.traces.channels import Channels, Layer
from hubscan.detect.triggers.optimise import Guide

# A mismatch is a mean over many images, so an inversion aims with a running mean of its effect.
MOMENTUM = 0.75
MOST_NATURAL = 400


@dataclass(frozen=True, eq=False)
class Span:
    """Some columns of a reading. `ways` are those in which honest images differ there."""

    columns: Tensor
    scale: Tensor
    ways: Tensor
    damping: Tensor
    difference: Tensor

    def unnatural(self, change: Tensor) -> Tensor:
        scaled = change * self.scale
        return scaled - (scaled @ self.ways.T * self.damping) @ self.ways

    @cached_property
    def unexplained(self) -> Tensor:
        return self.unnatural(self.difference)


@dataclass(frozen=True, eq=False)
class Mismatch:
    """A `difference` from the mean reading of honest images. `natural` holds their own.

    A trigger is fitted on `layers`, and its match is read in the deeper half of all.
    """

    channels: Channels
    layers: Sequence[Layer]
    natural: Tensor
    scale: Tensor
    difference: Tensor

    def guide(self, depth: float = 1.0) -> Guide:
        """Leads one inversion, on this share of the layers."""
        layers = self.layers[: max(1, round(depth * len(self.layers)))]
        span, so_far = self._span(layers, 0.5), None

        def gradient(
            runner: Runner, pixels: Tensor, clean: EvaluationSet, _: torch.Generator
        ) -> Tensor:
            def match(logits: Tensor, rows: Tensor) -> Tensor:
                nonlocal so_far
                change = read(len(rows)) - clean.inner[0][rows][:, span.columns]
                effect = span.unnatural(change.mean(0)).nan_to_num(0, 0, 0)
                effect = effect / (effect.detach().norm() + 1e-12)
                effect = effect if so_far is None else effect.lerp(so_far, MOMENTUM)
                so_far = effect.detach()
                return torch.cosine_similarity(effect, span.unexplained, 0)

            with self.channels.reading(runner.classifier, layers) as read:
                return runner.gradient(pixels, match)

        return gradient

    def match(self, readings: Tensor, clean: EvaluationSet) -> Tensor:
        """The cosine between a trigger's effect and the difference, natural ways aside."""
        span, change = self._deeper, (readings - clean.inner[0]).mean(0)
        return torch.cosine_similarity(span.unnatural(change[span.columns]), span.unexplained, 0)

    @cached_property
    def _deeper(self) -> Span:
        return self._span(self.layers[-max(1, len(self.channels.chosen) // 2) :], 1.0)

    def _span(self, layers: Sequence[Layer], power: float) -> Span:
        """A `power` of a half whitens, which suits a fit. One of 1 leaves a residual."""
        columns = self.channels.columns(layers)
        natural = self.natural[:, columns] * self.scale[columns]
        variances, mixes = torch.linalg.eigh((natural @ natural.T).double())
        penalty = PENALTY * variances.mean() + 1e-12
        variances = variances.clamp_min(1e-4 * penalty)
        ways = (mixes / variances.sqrt()).float().T @ natural
        damping = 1 - (penalty / (variances + penalty)) ** power
        return Span(columns, self.scale[columns], ways, damping.float(), self.difference[columns])


def scale_of(channels: Channels, readings: Tensor) -> Tensor:
    """Gives each column a deviation of 1. A dead channel holds only rounding, and gets none."""
    parts = readings.std(0).split([layer.channels for layer in channels.chosen for _ in range(2)])
    return torch.cat([(own > 0.01 * own.median()) / own.clamp_min(1e-12) for own in parts])
