"""Gives a strided first convolution more input channels, by moving pixels into them.

A processor fills its vectors with channels, so the gradient in three of them wastes most of each.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from hubscan.models.classifier import Classifier
from hubscan.models.swapping import swap_layers

MOST_CHANNELS, STRIDE = 4, 2


class _Unshuffled(nn.Conv2d):
    def forward(self, pixels: Tensor) -> Tensor:
        if not pixels.requires_grad:
            return super().forward(pixels)
        margins: list[int] = []
        for side, taps, before in zip(
            pixels.shape[2:], self.kernel_size, map(int, self.padding), strict=True
        ):
            last_start = (side + 2 * before - taps) // STRIDE * STRIDE
            margins = [before, last_start + taps + taps % STRIDE - side - before, *margins]
        tall, wide = (taps % STRIDE for taps in self.kernel_size)
        kernel = F.pixel_unshuffle(F.pad(self.weight, (0, wide, 0, tall)), STRIDE)
        cells = F.pixel_unshuffle(F.pad(pixels, margins), STRIDE)
        return F.conv2d(cells.contiguous(memory_format=torch.channels_last), kernel, self.bias)


def widen_stem(classifier: Classifier) -> bool:
    suited = classifier.device.type == "cpu" and classifier.channels_last
    return suited and swap_layers(classifier, _is_stem, _Unshuffled)


def _is_stem(layer: nn.Module) -> bool:
    if type(layer) is not nn.Conv2d or layer.in_channels > MOST_CHANNELS:
        return False
    plain = layer.groups, layer.dilation, layer.padding_mode
    return layer.stride == (STRIDE, STRIDE) and plain == (1, (1, 1), "zeros")
