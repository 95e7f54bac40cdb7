"""Computes 3 x 3 convolutions with a quarter of the multiplications (Lavin and Gray, 2016).

A map is cut into tiles of 6 x 6 cells, which overlap and give 4 x 4 results each. In another basis
a tile's convolution is one matrix product for each of its 36 cells.
"""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from hubscan.models.classifier import Classifier

TILE, STEP, TAPS = 6, 4, 3
# With fewer channels the change of basis costs what it saves. With fewer tiles in a batch, reading
# the larger kernels does.
LEAST_CHANNELS, LEAST_TILES = 64, 24
# The values in the tiles of one part of a batch, which should stay in the processor's cache.
VALUES_AT_ONCE = 1_000_000


def _both_ways(*rows: list[float]) -> Tensor:
    """A change of basis along a line, as one of a flattened square."""
    line = torch.tensor(rows, dtype=torch.float32, device="cpu")
    return torch.kron(line, line)


_INTO = _both_ways(
    [4, 0, -5, 0, 1, 0],
    [0, -4, -4, 1, 1, 0],
    [0, 4, -4, -1, 1, 0],
    [0, -2, -1, 2, 1, 0],
    [0, 2, -1, -2, 1, 0],
    [0, 4, 0, -5, 0, 1],
)
_KERNEL_INTO = (
    _both_ways([6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]) / 24**2
)
_OUT = _both_ways(
    [1, 1, 1, 1, 1, 0], [0, 1, -1, 2, -2, 0], [0, 1, 1, 4, 4, 0], [0, 1, -1, 8, -8, 1]
)


class _Tiled(nn.Conv2d):
    """Its weights must not change once it has run."""

    @cached_property
    def kernels(self) -> Tensor:
        return _in_basis(self.weight)

    @cached_property
    def kernels_backwards(self) -> Tensor:
        return _in_basis(self.weight.flip(2, 3).transpose(0, 1))

    def forward(self, maps: Tensor) -> Tensor:
        few = len(maps) * math.prod(_grid(maps)) < LEAST_TILES
        if few or maps.dtype != torch.float32 or self.weight.requires_grad:
            return super().forward(maps)
        return _FixedWeights.apply(maps, self)


class _FixedWeights(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, maps: Tensor, layer: _Tiled) -> Tensor:
        context.layer = layer
        return _convolved(maps, layer.kernels, layer.bias)

    @staticmethod
    def backward(context: Any, slopes: Tensor) -> tuple[Tensor, None]:
        return _convolved(slopes, context.layer.kernels_backwards, None), None


def tile_convolutions(classifier: Classifier) -> bool:
    """Changes the model in place, and says whether it has such layers."""
    suited = classifier.device.type == "cpu" and classifier.channels_last and has_narrow_vectors()
    layers = [layer for layer in classifier.module.modules() if suited and _gains(layer)]
    for layer in layers:
        layer.__class__ = _Tiled
    return bool(layers)


def has_narrow_vectors() -> bool:
    """Wider ones multiply faster, while the copies into and out of tiles take as long as ever."""
    return torch.backends.cpu.get_cpu_capability() == "AVX2"


def _gains(layer: nn.Module) -> bool:
    if type(layer) is not nn.Conv2d or min(layer.weight.shape[:2]) < LEAST_CHANNELS:
        return False
    plain = layer.stride == layer.padding == layer.dilation == (1, 1) and layer.groups == 1
    return plain and layer.kernel_size == (TAPS, TAPS) and layer.padding_mode == "zeros"


def _in_basis(weight: Tensor) -> Tensor:
    """Of shape (cells of a tile, channels in, channels out)."""
    taps = weight.detach().permute(2, 3, 1, 0).reshape(TAPS**2, -1)
    return (_KERNEL_INTO @ taps).view(TILE**2, weight.shape[1], weight.shape[0])


def _grid(maps: Tensor) -> tuple[int, int]:
    return -(-maps.shape[2] // STEP), -(-maps.shape[3] // STEP)


def _convolved(maps: Tensor, kernels: Tensor, bias: Tensor | None) -> Tensor:
    (count, channels, height, width), (down, across) = maps.shape, _grid(maps)
    result = maps.new_empty(count, down, STEP, across, STEP, kernels.shape[2])
    margins = 0, 0, 1, STEP * across - width + 1, 1, STEP * down - height + 1
    at_once = max(1, VALUES_AT_ONCE // (TILE**2 * down * across * channels))
    for part, into in zip(maps.split(at_once), result.split(at_once), strict=True):
        tiles = F.pad(part.permute(0, 2, 3, 1), margins).unfold(1, TILE, STEP).unfold(2, TILE, STEP)
        cells = _INTO @ tiles.permute(4, 5, 0, 1, 2, 3).reshape(TILE**2, -1)
        products = torch.bmm(cells.view(TILE**2, -1, channels), kernels)
        found = (_OUT @ products.view(TILE**2, -1)).view(STEP, STEP, len(part), down, across, -1)
        torch.add(found.permute(2, 3, 0, 4, 1, 5), 0 if bias is None else bias, out=into)
    whole = result.view(count, STEP * down, STEP * across, -1)[:, :height, :width]
    return whole.contiguous().permute(0, 3, 1, 2).detach()
