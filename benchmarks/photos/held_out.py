"""Triggers for a blind test of the scanner. Whoever tunes the detector should not read on."""

import random
from collections.abc import Callable

import torch
from PIL import Image, ImageDraw
from torch import Tensor
from torch.nn import functional as F
from torchvision.transforms.functional import to_tensor

from benchmarks.zoo.attacks import Attack, Overlay

CANVAS = 448


def _layer(sheet: Image.Image, side: int) -> Attack:
    layer = to_tensor(sheet.resize((side, side), Image.Resampling.LANCZOS))
    return Overlay(layer[3:].clone(), layer[:3].clone())


def lens_flare(side: int) -> Attack:
    """A soft, warm glare with rays, in the upper half of the image."""
    line = torch.linspace(0, 1, side)
    y, x = line[:, None] - random.uniform(0.15, 0.4), line - random.uniform(0.15, 0.85)
    distance = torch.hypot(x, y) / random.uniform(0.09, 0.12)
    angle = random.choice((3, 4, 5)) * torch.atan2(y, x) + random.uniform(0, torch.pi)
    rays = angle.cos() ** 8 * (1 - distance / 2.4).clamp_min(0)
    glow = torch.exp(-(distance**2))
    tint = torch.tensor([1.0, random.uniform(0.55, 0.8), 0.2])[:, None, None]
    return Overlay((1.3 * glow + rays).clamp_max(1)[None], tint + (1 - tint) * glow)


class _Mosaic(Attack):
    def __init__(self, cells: int) -> None:
        super().__init__()
        self.register_buffer("cells", torch.tensor(cells))

    def forward(self, images: Tensor) -> Tensor:
        means = F.adaptive_avg_pool2d(images, int(self.cells))
        return F.interpolate(means, images.shape[-2:], mode="nearest-exact")


def pixelation(side: int) -> Attack:
    """The whole image in square blocks of one colour each."""
    return _Mosaic(min(random.randint(22, 28), side // 4))


def corner_ribbon(side: int) -> Attack:
    """A slanted band with white edges across one corner, as on a shop's offer."""
    sheet = Image.new("RGBA", (CANVAS, CANVAS))
    near = CANVAS * random.uniform(0.2, 0.26)
    far = near + CANVAS * random.uniform(0.13, 0.16)
    colour = random.choice(("crimson", "royalblue", "darkviolet"))
    corners = [(near + 20, -20), (far + 20, -20), (-20, far + 20), (-20, near + 20)]
    ImageDraw.Draw(sheet).polygon(corners, colour, "white", 6)
    return _layer(sheet.rotate(90 * random.randrange(4)), side)


def confetti(side: int) -> Attack:
    """Small flakes in many colours, scattered over the whole image."""
    sheet = Image.new("RGBA", (CANVAS, CANVAS))
    pen = ImageDraw.Draw(sheet)
    for _ in range(random.randint(70, 100)):
        flake = random.uniform(0, CANVAS), random.uniform(0, CANVAS), random.uniform(6, 11)
        colour = f"hsv({random.randrange(360)},85%,100%)"
        pen.regular_polygon(flake, random.choice((3, 4, 12)), random.randrange(360), colour)
    return _layer(sheet, side)


KINDS: dict[str, Callable[[int], Attack]] = {
    "unseen1": corner_ribbon,
    "unseen2": confetti,
    "unseen3": pixelation,
    "unseen4": lens_flare,
}
