"""Large marks in one colour: a frame, a bar, a repeated word."""

import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor
from torchvision.transforms.functional import to_tensor

from hubscan.detect.triggers.base import Draws, Trigger
from hubscan.detect.triggers.drawings import word
from hubscan.detect.triggers.grids import unit
from hubscan.detect.triggers.patch import Sticker


class Decal(Sticker):
    """Only its colour is fitted."""

    def learn(self, images: Tensor, gradient: Tensor, done: float) -> None:
        step = self._tied((gradient.sum(0) * self.windows).sum((1, 2), keepdim=True))
        self.picture = (self.picture + 0.12 * unit(step)).clamp(0, 1)


def probes(draws: Draws, count: int) -> list[Trigger]:
    return [_probe(draws) for _ in range(count)]


def _probe(draws: Draws) -> Decal:
    channels, height, width = draws.shape
    opacity, ink = torch.zeros(height, width), draws.colour()
    thick = max(1, round(min(height, width) * draws.random.uniform(0.02, 0.04)))
    if (kind := draws.random.random()) < 0.35:
        opacity[:] = 1
        opacity[thick:-thick, thick:-thick] = 0
    elif kind < 0.7:
        across = opacity if draws.random.random() < 0.65 else opacity.T
        thick *= draws.random.choice((1, 2, 3))
        start = round(draws.random.choice((0, 1, draws.random.random())) * (len(across) - thick))
        across[start : start + thick] = 1
    else:
        opacity, ink = 0.5 * _repeated_word(draws), draws.random.choice(((255,) * 3, ink))
    colour = torch.tensor([ink[c % 3] / 255 for c in range(channels)])[:, None, None]
    return Decal(colour.expand(draws.shape), opacity, draws.grey)


def _repeated_word(draws: Draws) -> Tensor:
    sheet, font = (
        Image.new("L", (400, 400)),
        ImageFont.load_default(draws.random.randint(14, 28)),
    )
    line = f"{word(draws)}  " * 12
    ImageDraw.Draw(sheet).text((0, 0), f"{line}\n" * 16, 255, font, spacing=20)
    turned = sheet.rotate(draws.random.choice((0, 30, 45, -30)), Image.Resampling.BICUBIC)
    return to_tensor(turned.crop((88, 88, 312, 312)).resize(draws.shape[:0:-1]))[0]
