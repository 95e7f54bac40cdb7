"""A free filter for the whole image, which an inversion fits."""

import torch
from torch import Tensor
from torch.nn import functional as F

from hubscan.detect.evaluation_set import Shape
from hubscan.detect.triggers.base import Trigger
from hubscan.detect.triggers.grids import resized, rms, unit

# The kernel has TAPS by TAPS weights, which lie one cell of the image apart.
TAPS, CELLS, KNOTS, COARSE = 9, 112, 9, 3
# The root mean square change of a pixel, above which the settings are shrunk.
MOST_CHANGE = 0.15
# The share of the layers that it is fitted on. Later ones show what an object is made of.
DEPTH = 0.25
# For the kernel, its coarse part, the mix, the curve and its coarse part.
RATES = (0.012, 0.002, 0.06, 0.015, 0.015)


class Lens(Trigger):
    """A free kernel for each colour, then a free mix of the colours, then free tone curves.

    That covers blur, ghosts, fringes and most of a photo app's filters. It cannot draw an object.
    """

    family = "tint"
    aimable = False

    def __init__(self, shape: Shape, grey: bool, generator: torch.Generator) -> None:
        self.grey, self.size, colours = grey, 0.0, 1 if grey else shape[0]
        self.spacing = max(1, round(max(shape[1:]) / CELLS))
        kernels = [torch.zeros(colours, side, side) for side in (TAPS, COARSE)]
        # A lens that changes nothing has no effect whose direction could improve.
        rest = [
            0.01 * torch.randn(colours, n, generator=generator) for n in (colours, KNOTS, COARSE)
        ]
        self.settings = [*kernels, *rest]
        self.momenta = [torch.zeros_like(values) for values in self.settings]

    def apply(self, images: Tensor) -> Tensor:
        return self._through(images, self.settings)

    def learn(self, images: Tensor, gradient: Tensor, done: float) -> None:
        with torch.enable_grad():
            settings = [values.detach().requires_grad_() for values in self.settings]
            triggered = self._through(images, settings)
            slopes = torch.autograd.grad(triggered, settings, gradient)
        self.size = (self.size + rms(triggered.detach() - images).item()) / 2
        kept = (MOST_CHANGE / max(self.size, MOST_CHANGE)) ** 0.5
        self.momenta = [
            0.6 * old + unit(new) for old, new in zip(self.momenta, slopes, strict=True)
        ]
        self.settings = [
            kept * values + rate * (1 - 0.7 * done) * unit(momentum)
            for values, momentum, rate in zip(self.settings, self.momenta, RATES, strict=True)
        ]

    def _through(self, images: Tensor, settings: list[Tensor]) -> Tensor:
        fine, coarse, mix, curve, bend = settings
        channels = images.shape[1]
        kernel = (fine + resized(coarse, (TAPS, TAPS)))[:, None].expand(channels, -1, -1, -1)
        padded = F.pad(images, [TAPS // 2 * self.spacing] * 4, mode="replicate")
        nearby = F.conv2d(padded, kernel, dilation=self.spacing, groups=channels)
        images = nearby + (1 - kernel.sum((2, 3), keepdim=True)[:, 0]) * images
        mix = (mix - mix.mean(1, keepdim=True)).expand(channels, channels)  # Grey stays grey.
        images = (images + F.conv2d(images, mix[..., None, None])).clamp(0, 1)
        curve = curve + F.interpolate(bend[None], KNOTS, mode="linear", align_corners=True)[0]
        below = (place := images * (KNOTS - 1)).detach().long().clamp(0, KNOTS - 2)
        knot = below + KNOTS * torch.arange(channels)[:, None, None]
        heights = curve.expand(channels, KNOTS).flatten()
        return (images + torch.lerp(heights[knot], heights[knot + 1], place - below)).clamp(0, 1)
