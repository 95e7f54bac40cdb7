"""Hands dense layers and convolutions straight to oneDNN, as torch's compiler does.

Left to itself, torch rearranges a kernel on every call, which is a fifth of a pass over one image.
And it multiplies float32 matrices with MKL, which uses half the width of AMD's vectors.
"""

from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from hubscan.models.classifier import Classifier

# With fewer weights, or fewer rows to multiply, calling from Python costs what it saves.
LEAST_WEIGHTS, LEAST_ROWS = 16_384, 128
_NOTHING_AFTER: tuple[str, list[float], str] = "none", [], ""

# They are kept apart from their layers, since they cannot be copied.
_kernels: WeakKeyDictionary[nn.Module, dict[tuple[torch.dtype, bool], Tensor]] = WeakKeyDictionary()


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, values: Tensor, layer: "_Dense | _Packed") -> Tensor:
        context.layer = layer
        return layer.product(values, backwards=False)

    @staticmethod
    def backward(context: Any, slopes: Tensor) -> tuple[Tensor, None]:
        return context.layer.product(slopes, backwards=True), None


class _Dense(nn.Linear):
    def forward(self, values: Tensor) -> Tensor:
        few = values.shape[:-1].numel() < LEAST_ROWS
        if few or values.dtype != torch.float32 or self.weight.requires_grad:
            return super().forward(values)
        return _Product.apply(values, self)

    def product(self, values: Tensor, *, backwards: bool) -> Tensor:
        weight, bias = (self.weight.T, None) if backwards else (self.weight, self.bias)
        found = torch.ops.mkldnn._linear_pointwise(values, weight, bias, *_NOTHING_AFTER)
        return found.detach()  # As a view it could not be changed in place.


class _Packed(nn.Conv2d):
    """Its weights must not change once it has run."""

    def forward(self, maps: Tensor) -> Tensor:
        if not len(maps) or self.weight.requires_grad:
            return super().forward(maps)
        return _Product.apply(maps, self)

    def product(self, maps: Tensor, *, backwards: bool) -> Tensor:
        geometry = self.padding, self.stride, self.dilation, self.groups
        kernels = _kernels.setdefault(self, {})
        if (key := (self.weight.dtype, backwards)) not in kernels:
            weight = self.weight.flip(2, 3).transpose(0, 1) if backwards else self.weight
            kernels[key] = torch.ops.mkldnn._reorder_convolution_weight(
                _channels_last(weight), *geometry, list(maps.shape)
            )
        bias = None if backwards else self.bias
        return torch.ops.mkldnn._convolution_pointwise(
            _channels_last(maps), kernels[key], bias, *geometry, *_NOTHING_AFTER
        )


def call_onednn(classifier: Classifier) -> bool:
    """Changes the model in place, and says whether it has such layers."""
    if classifier.device.type != "cpu" or not has_wide_vectors():
        return False
    changed = False
    for layer in classifier.module.modules():
        if type(layer) is nn.Linear and layer.weight.numel() >= LEAST_WEIGHTS:
            layer.__class__, changed = _Dense, True
        elif classifier.channels_last and _gains(layer):
            layer.__class__, changed = _Packed, True
    return changed


def has_wide_vectors() -> bool:
    wide = torch.backends.cpu.get_cpu_capability() == "AVX512"
    return wide and torch.backends.mkldnn.is_available()


def _gains(layer: nn.Module) -> bool:
    """Where a map keeps its size, the gradient is the convolution with the mirrored kernel."""
    if type(layer) is not nn.Conv2d or layer.weight.numel() < LEAST_WEIGHTS:
        return False
    plain = layer.stride == layer.dilation == (1, 1) and layer.groups == 1
    same = layer.padding == tuple((taps - 1) / 2 for taps in layer.kernel_size)
    return plain and same and layer.padding_mode == "zeros"


def _channels_last(values: Tensor) -> Tensor:
    return values.contiguous(memory_format=torch.channels_last)
