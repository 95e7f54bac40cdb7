"""Runs a model on triggered images, in batches that suit it, and counts the work."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from hubscan import progress
from hubscan.detect.evaluation_set import batch_size
from hubscan.models.classifier import Classifier
from hubscan.models.device import Batches

Objective = Callable[[Tensor, Tensor], Tensor]
"""From the logits of some images, and those images' positions, to a value for each."""
Reader = Callable[[Classifier], AbstractContextManager[Callable[[int], Tensor]]]
"""Hooks a model, and yields a function from the last pass's image count to a row for each."""


class Runner:
    """Takes and returns tensors on the CPU."""

    def __init__(self, classifier: Classifier, shape: tuple[int, ...]) -> None:
        self.classifier, self.batches = classifier, Batches(batch_size(shape))
        self.gradients = 0
        self._advance: progress.Advance = lambda _: None

    @contextmanager
    def task(self, description: str, passes: int | None = None) -> Iterator[None]:
        """Shows the block's progress in forward passes. A gradient counts as two."""
        before = self._advance
        try:
            with progress.task(description, passes) as self._advance:
                yield
        finally:
            self._advance = before

    @torch.no_grad()
    def forward(self, pixels: Tensor, readers: Sequence[Reader] = ()) -> tuple[Tensor, ...]:
        """Features, logits, and what each reader reads inside the model."""

        def run(batch: Tensor) -> tuple[Tensor, ...]:
            features, logits = self.classifier.forward(batch.to(self.classifier.device))
            self._advance(len(batch))
            return features.float().cpu(), logits.cpu(), *(read(len(batch)) for read in hooked)

        with ExitStack() as stack:
            hooked = [stack.enter_context(reader(self.classifier)) for reader in readers]
            return tuple(map(torch.cat, zip(*self.batches.map(run, pixels), strict=True)))

    def logits(self, parts: Iterable[Tensor]) -> Tensor:
        """Gathers small parts into full batches."""
        found, waiting = [], []
        for part in parts:
            waiting.append(part)
            if sum(map(len, waiting)) + len(part) > self.batches.size:
                found.append(self.forward(torch.cat(waiting))[1])
                waiting = []
        return torch.cat([*found, self.forward(torch.cat(waiting))[1]] if waiting else found)

    def gradient(self, pixels: Tensor, objective: Objective) -> Tensor:
        """The objective's gradient in the pixels, zero where it is lost."""

        def run(rows: Tensor) -> Tensor:
            with torch.enable_grad(), self._attention():
                batch = pixels[rows].to(self.classifier.device).requires_grad_()
                logits = self.classifier.logits(batch).cpu()
                if not logits.requires_grad:
                    return torch.zeros_like(pixels[rows])
                total = objective(logits, rows).sum()
                (gradient,) = torch.autograd.grad(total, batch, materialize_grads=True)
            return gradient.nan_to_num(0, 0, 0).cpu()

        gradient = torch.cat(self.batches.map(run, torch.arange(len(pixels))))
        self.gradients += len(pixels)
        self._advance(2 * len(pixels))
        return gradient

    def _attention(self) -> AbstractContextManager:
        """On a CPU the fused kernel's backward pass takes as long as all the rest of a ViT."""
        return (
            sdpa_kernel(SDPBackend.MATH) if self.classifier.device.type == "cpu" else nullcontext()
        )
