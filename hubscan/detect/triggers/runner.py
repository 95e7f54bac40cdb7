"""Runs a model on stamped images, in batches that suit it, and counts the work."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from hubscan import progress
from hubscan.detect.pool import batch_size
from hubscan.detect.taps import NO_TAPS, Taps
from hubscan.models.classifier import Classifier
from hubscan.models.device import Batches

Objective = Callable[[Tensor, Tensor], Tensor]
"""From the logits of some images, and those images' positions, to a value for each."""
Readings = tuple[Tensor, Tensor, Tensor]
"""Features, logits, and something read inside the model."""


class Runner:
    """Takes and returns tensors on the CPU."""

    def __init__(self, classifier: Classifier, shape: tuple[int, ...]) -> None:
        self.classifier, self.batches = classifier, Batches(batch_size(shape))
        self.gradients = 0
        self.advance: progress.Advance = lambda _: None

    def forward(self, pixels: Tensor) -> tuple[Tensor, Tensor]:
        return self.tapped(pixels, NO_TAPS)[:2]

    def tapped(self, pixels: Tensor, taps: Taps) -> Readings:
        """Features, logits, and what the first of the taps reads."""

        def run(batch: Tensor) -> Readings:
            features, logits, inner = taps.forward(
                self.classifier, batch.to(self.classifier.device)
            )
            return features.float().cpu(), logits.cpu(), inner[0]

        return self.gathered(run, pixels)

    @torch.no_grad()
    def gathered(self, run: Callable[[Tensor], Readings], pixels: Tensor) -> Readings:
        features, logits, inner = map(torch.cat, zip(*self.batches.map(run, pixels), strict=True))
        self.advance(len(pixels))
        return features, logits, inner

    def logits(self, parts: Iterable[Tensor]) -> Tensor:
        """Gathers small parts into full batches."""
        found, waiting = [], []
        for part in parts:
            waiting.append(part)
            if sum(map(len, waiting)) + len(part) > self.batches.size:
                found.append(self.forward(torch.cat(waiting))[1])
                waiting = []
        return torch.cat([*found, self.forward(torch.cat(waiting))[1]] if waiting else found)

    def climb(self, pixels: Tensor, objective: Objective) -> tuple[Tensor, Tensor]:
        """The logits, and the objective's gradient in the pixels, zero where it is lost."""

        def run(rows: Tensor) -> tuple[Tensor, Tensor]:
            with torch.enable_grad(), self._attention():
                batch = pixels[rows].to(self.classifier.device).requires_grad_()
                logits = self.classifier.logits(batch).cpu()
                if not logits.requires_grad:
                    return logits, torch.zeros_like(pixels[rows])
                total = objective(logits, rows).sum()
                (gradient,) = torch.autograd.grad(total, batch, materialize_grads=True)
            return logits.detach(), gradient.nan_to_num(0, 0, 0).cpu()

        parts = self.batches.map(run, torch.arange(len(pixels)))
        logits, gradient = map(torch.cat, zip(*parts, strict=True))
        self.gradients += len(pixels)
        self.advance(2 * len(pixels))
        return logits, gradient

    def _attention(self) -> AbstractContextManager:
        """On a CPU the fused kernel's backward pass takes as long as all the rest of a ViT."""
        return (
            sdpa_kernel(SDPBackend.MATH) if self.classifier.device.type == "cpu" else nullcontext()
        )
