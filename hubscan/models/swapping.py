"""Gives a model's layers another way to compute the same function."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from hubscan.models.classifier import Classifier


def swap_layers(
    classifier: Classifier, chosen: Callable[[nn.Module], bool], kind: type[nn.Module]
) -> bool:
    """Changes the model in place, and says whether it has such layers."""
    layers = [layer for layer in classifier.module.modules() if chosen(layer)]
    for layer in layers:
        layer.__class__ = kind
    return bool(layers)


class FixedWeights(torch.autograd.Function):
    """Runs an affine layer by its `forwards` and `backwards`. Its weights get no gradient."""

    @staticmethod
    def forward(context: Any, values: Tensor, layer: Any) -> Tensor:
        context.layer = layer
        return layer.forwards(values)

    @staticmethod
    def backward(context: Any, slopes: Tensor) -> tuple[Tensor, None]:
        return context.layer.backwards(slopes), None
