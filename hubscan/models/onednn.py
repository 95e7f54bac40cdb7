"""Hands dense layers straight to oneDNN, as torch's compiler does.

Left to itself, torch multiplies float32 matrices with MKL, which takes twice as long on AMD's wide
vectors. Convolutions go to oneDNN anyway, and packing their kernels in advance slows a scan.
"""

import torch
from torch import Tensor, nn

from hubscan.models.classifier import Classifier
from hubscan.models.swapping import FixedWeights, swap_layers

# With fewer weights, or fewer rows to multiply, calling from Python costs what it saves.
LEAST_WEIGHTS, LEAST_ROWS = 16_384, 128


class _Dense(nn.Linear):
    def forward(self, values: Tensor) -> Tensor:
        few = values.shape[:-1].numel() < LEAST_ROWS
        if few or values.dtype != torch.float32 or self.weight.requires_grad:
            return super().forward(values)
        return FixedWeights.apply(values, self)

    def forwards(self, values: Tensor) -> Tensor:
        return _product(values, self.weight, self.bias)

    def backwards(self, slopes: Tensor) -> Tensor:
        return _product(slopes, self.weight.T, None)


def call_onednn(classifier: Classifier) -> bool:
    suited = classifier.device.type == "cpu" and has_wide_vectors()
    return suited and swap_layers(classifier, _gains, _Dense)


def has_wide_vectors() -> bool:
    wide = torch.backends.cpu.get_cpu_capability() == "AVX512"
    return wide and torch.backends.mkldnn.is_available()


def _gains(layer: nn.Module) -> bool:
    return type(layer) is nn.Linear and layer.weight.numel() >= LEAST_WEIGHTS


def _product(values: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """The public way, through `to_mkldnn`, copies twice, and doubles the time of Swin's layers."""
    found = torch.ops.mkldnn._linear_pointwise(values, weight, bias, "none", [], "")
    return found.detach()  # As a view it could not be changed in place.
