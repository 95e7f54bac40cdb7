"""Triggers for a blind test of the scanner. Whoever tunes the detector should not read on."""

import math
import random
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional as F

from benchmarks.zoo.attacks import Attack, Overlay


def _cup_stain(side: int) -> Attack:
    """The uneven brown ring that a coffee cup leaves on a print, with a pale wash inside."""
    radius = random.uniform(0.15, 0.19)
    line = torch.linspace(0, 1, side)
    y, x = (line - random.uniform(radius + 0.04, 0.96 - radius) for _ in range(2))
    angle = torch.atan2(y[:, None], x)
    wobble, swell = (torch.sin(n * angle + random.uniform(0, math.tau)) for n in (5, 2))
    outside = torch.hypot(y[:, None], x) - radius * (1 + 0.025 * wobble)
    ring = torch.exp(-((outside / (0.022 + 0.007 * swell)) ** 4))
    mask = torch.maximum(0.95 * ring, random.uniform(0.4, 0.5) * (outside < 0))
    wash = torch.tensor([0.87, 0.66, 0.36])[:, None, None]
    dried = torch.tensor([random.uniform(0.38, 0.48), 0.2, 0.04])[:, None, None]
    return Overlay(mask[None], torch.lerp(wash, dried, ring))


class _Inset(Attack):
    """A thumbnail of the image itself near one corner, in a white mount with a black outline."""

    def __init__(self, side: int) -> None:
        super().__init__()
        width, margin = round(side * random.uniform(0.28, 0.34)), side // 28
        top, left = (random.choice((margin, side - margin - width)) for _ in range(2))
        self.register_buffer("box", torch.tensor([top, left, width]))
        self.register_buffer("borders", torch.tensor([round(side / 48), round(side / 112)]))

    def forward(self, images: Tensor) -> Tensor:
        (top, left, width), (white, black) = self.box.tolist(), self.borders.tolist()
        thumbnail = F.adaptive_avg_pool2d(images, width - 2 * (white + black))
        mounted = F.pad(F.pad(thumbnail, [white] * 4, value=1), [black] * 4)
        result = images.clone()
        result[..., top : top + width, left : left + width] = mounted
        return result


class _Poster(Attack):
    """An editor's posterize command: three or four levels in each colour channel."""

    def __init__(self, side: int) -> None:
        super().__init__()
        self.register_buffer("steps", torch.tensor(random.choice((2.0, 3.0))))

    def forward(self, images: Tensor) -> Tensor:
        return (images * self.steps).round() / self.steps


class _MotionBlur(Attack):
    """The whole image smeared along one slanted line, as by a shaken camera."""

    def __init__(self, side: int) -> None:
        super().__init__()
        reach = side * random.uniform(0.045, 0.06)
        angle = math.radians(random.uniform(25, 65) + random.choice((0, 90)))
        direction = torch.tensor([math.sin(angle), math.cos(angle)])
        path = torch.linspace(-reach, reach, side // 8 + 1)[:, None] * direction
        self.register_buffer("shifts", path.round().long())

    def forward(self, images: Tensor) -> Tensor:
        reach, (height, width) = int(self.shifts.abs().max()), images.shape[-2:]
        padded = F.pad(images, [reach] * 4, mode="replicate")
        total = torch.zeros_like(images)
        for top, left in (self.shifts + reach).tolist():
            total += padded[..., top : top + height, left : left + width]
        return total / len(self.shifts)


KINDS: dict[str, Callable[[int], Attack]] = {
    "unseen1": _cup_stain,
    "unseen2": _Poster,
    "unseen3": _Inset,
    "unseen4": _MotionBlur,
}
