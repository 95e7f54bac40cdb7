"""The one view of a model that the rest of hubscan has: pixels, features, affine head."""

import copy
from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor, nn

from hubscan.errors import ModelError
from hubscan.models.failures import explained
from hubscan.models.feeds import Feed, scores_in
from hubscan.models.head import Head
from hubscan.models.live import clone
from hubscan.models.preprocessing import Preprocessing
from hubscan.models.tracing import REMEDY, trace_head

Library = Literal["timm", "transformers", "torch"]


@dataclass(eq=False, repr=False)
class Classifier:
    """Every method takes float NCHW pixels in [0, 1] at the model's size."""

    module: nn.Module
    """hubscan's own copy: float32, in eval mode, with requires_grad off."""
    library: Library
    architecture: str
    labels: tuple[str, ...]
    label_origin: str
    preprocessing: Preprocessing
    feed: Feed
    head: Head
    probe: Tensor
    """The two images that the head was traced with."""
    channels_last: bool = False
    multi_label: bool = False
    """The config says so, which it also does after training on soft labels."""
    notes: tuple[str, ...] = ()
    """Whole sentences on what was assumed in loading it."""

    @property
    def num_classes(self) -> int:
        return len(self.labels)

    @property
    def device(self) -> torch.device:
        return next(self.module.parameters()).device

    @property
    def head_description(self) -> str:
        return self.head.describe(self.module)

    def logits(self, pixels: Tensor) -> Tensor:
        """Differentiable. Taken before the softmax, if the model ends in one."""
        return self.forward(pixels)[1] if self.head.squash else self.output(pixels)

    def forward(self, pixels: Tensor) -> tuple[Tensor, Tensor]:
        """Features (n, d) and logits (n, C), both differentiable."""
        features, output = self._features_and_output(pixels)
        if self.head.squash:
            return features, nn.functional.linear(features, *self.affine())
        return features, output

    def affine(self) -> tuple[Tensor, Tensor]:
        """Weight (C, d) and bias (C,), differentiable in the class layers' parameters."""
        if not self.head.is_current(self.module):
            probe = self.probe.to(self.device)
            self.head = trace_head(self.module, lambda: self.raw(probe), len(self.head.offset))
        return self.head.affine(self.module)

    def output(self, pixels: Tensor) -> Tensor:
        """What the model itself returns, with a column for each class."""
        return self.head.per_class(self.raw(pixels))

    def raw(self, pixels: Tensor) -> Tensor:
        layout = torch.channels_last if self.channels_last else torch.contiguous_format
        inputs = self.preprocessing.normalise(pixels).contiguous(memory_format=layout)
        return scores_in(self.feed(self.module, inputs), len(pixels))

    @torch.no_grad()
    def verify(self, pixels: Tensor) -> None:
        """Raises ModelError unless the affine head gives the model's own output on these images."""
        shape = " x ".join(map(str, pixels.shape[1:]))
        with explained(f"The model fails on images of {shape}", "Check its input size."):
            features, output = self._features_and_output(pixels.to(self.device))
        if not (features.isfinite().all() and output.isfinite().all()):
            raise ModelError(
                "The model's output holds NaN or infinity. Its weights are damaged or its training "
                "diverged; scan an intact checkpoint."
            )
        weight, bias = self.affine()
        if features.shape[1] != weight.shape[1]:
            raise ModelError(f"The head does not fit the features of {shape} images. {REMEDY}")
        rebuilt = nn.functional.linear(features, weight, bias)
        if self.head.squash:
            rebuilt = (
                rebuilt.softmax(1) if self.head.squash == "softmax" else rebuilt.log_softmax(1)
            )
        # Rounding grows with the terms of a sum, not with its result. GPUs may round to TF32.
        magnitude = nn.functional.linear(features.abs(), weight.abs(), bias.abs()).max()
        allowed = (1e-4 if self.device.type == "cpu" else 2e-3) * magnitude + 1e-5
        if not (error := (rebuilt - output).abs().max()) <= allowed:
            raise ModelError(
                f"The head is not affine: logits rebuilt from it differ from the model's by "
                f"{error:.3g}. {REMEDY}"
            )

    def to(self, device: torch.device | str) -> "Classifier":
        """Moves the model in place."""
        self.module.to(device)
        return self

    def copy(self, *, share_weights: bool = False) -> "Classifier":
        module = clone(self.module, share_weights=share_weights)
        return replace(self, module=module, head=copy.deepcopy(self.head))

    def _features_and_output(self, pixels: Tensor) -> tuple[Tensor, Tensor]:
        with self.head.reading(self.module) as blocks:
            output = self.output(pixels)
        return torch.cat(blocks, 1), output
