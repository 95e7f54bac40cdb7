"""Triggers made without gradients. A backdoor answers to much more than its exact trigger."""

import math
import random
import string

import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor
from torchvision.transforms.functional import to_tensor

from hubscan.detect.evidence import Family
from hubscan.detect.pool import Shape
from hubscan.detect.triggers.families import (
    Decal,
    Mark,
    Patch,
    Pattern,
    Tint,
    Warp,
    blurred,
    grid_of,
    resized,
    unit,
)

MARKS, MARKS_SHOWN = 64, 10
AMPLITUDE, BLEND = 0.04, 0.2
SCRIPTS = (string.ascii_uppercase, string.ascii_lowercase + ".", string.digits + "/")


class Probes:
    """Draws random triggers for images of one shape."""

    def __init__(
        self, shape: Shape, sizes: dict[Family, float], generator: torch.Generator
    ) -> None:
        self.shape, self.sizes, self.generator = shape, sizes, generator
        self.random = random.Random(int(torch.randint(2**31, (), generator=generator)))
        kinds = (self._cells, self._cells, self._badge, self._writing)
        self.marks = [kinds[index % len(kinds)]() for index in range(MARKS)]

    def patch(self, grey: bool) -> Patch:
        """Several marks at once, the first in the corners, on a canvas of noise."""
        _, height, width = self.shape
        canvas = (0.5 + 0.25 * self._noise(28, "nearest", self.shape[0])).clamp(0, 1)
        windows, marks = torch.zeros(height, width), []
        for index, values in enumerate(self.random.sample(self.marks, MARKS_SHOWN)):
            down, across = (self.random.random() for _ in range(2))
            if index < 4:
                down, across = abs(index // 2 - 0.08 * down), abs(index % 2 - 0.08 * across)
            marks.append(mark := self._placed(values, down, across))
            ink, opacity = values[:-1], values[-1]
            canvas[:, *mark.place] = torch.lerp(1 - ink, ink, opacity.mul(2).clamp_max(1))
            windows[mark.place] = torch.maximum(windows[mark.place], opacity)
        patch = Patch(canvas, windows, self.sizes["patch"], grey)
        patch.marks = tuple(marks)
        return patch

    def varied(self, mark: Mark) -> Mark:
        """The mark a little way off, or another of about its outline in its place."""
        room = (max(1, a - b) for a, b in zip(self.shape[1:], mark.values.shape[1:], strict=True))
        down, across = (at / most for at, most in zip(mark[1:], room, strict=True))
        if self.random.random() < 0.4:
            moved = (min(1, max(0, at + self.random.gauss(0, 0.05))) for at in (down, across))
            return self._placed(mark.values, *moved)
        writing = mark.values.shape[2] > 1.5 * mark.values.shape[1]
        kind = self._writing if writing else self.random.choice((self._cells, self._badge))
        return self._placed(kind(), down, across)

    def _placed(self, values: Tensor, down: float, across: float) -> Mark:
        room = [a - b for a, b in zip(self.shape[1:], values.shape[1:], strict=True)]
        return Mark(values, round(down * room[0]), round(across * room[1]))

    def decal(self, grey: bool) -> Decal:
        channels, height, width = self.shape
        opacity, ink = torch.zeros(height, width), self._colour()
        thick = max(1, round(min(height, width) * self.random.uniform(0.02, 0.04)))
        if (kind := self.random.random()) < 0.35:
            opacity[:] = 1
            opacity[thick:-thick, thick:-thick] = 0
        elif kind < 0.7:
            across = opacity if self.random.random() < 0.65 else opacity.T
            thick *= self.random.choice((1, 2, 3))
            start = round(self.random.choice((0, 1, self.random.random())) * (len(across) - thick))
            across[start : start + thick] = 1
        else:
            opacity, ink = 0.5 * self._repeated_word(), self.random.choice(((255,) * 3, ink))
        colour = torch.tensor([ink[c % 3] / 255 for c in range(channels)])[:, None, None]
        values = torch.cat([colour.expand(self.shape), opacity[None]])
        return Decal(Mark(values, 0, 0), self.shape, grey)

    def _repeated_word(self) -> Tensor:
        sheet, font = (
            Image.new("L", (400, 400)),
            ImageFont.load_default(self.random.randint(14, 28)),
        )
        line = f"{self._word()}  " * 12
        ImageDraw.Draw(sheet).text((0, 0), f"{line}\n" * 16, 255, font, spacing=20)
        turned = sheet.rotate(self.random.choice((0, 30, 45, -30)), Image.Resampling.BICUBIC)
        return to_tensor(turned.crop((88, 88, 312, 312)).resize(self.shape[:0:-1]))[0]

    def pattern(self, grey: bool, photograph: Tensor) -> Pattern:
        channels, side = self.shape[0], max(self.shape[1:])
        colours = 1 if grey else self.random.choice((1, channels, channels))
        kind = self.random.random()
        if kind < 0.2:
            return Pattern(BLEND * (photograph.flip(1) - 0.5), self.sizes["pattern"], grey, BLEND)
        if kind < 0.6:
            cells = max(2, side // self.random.choice((1, 1, 2, 2, 4, 8)))
            picture = self._noise(cells, self.random.choice(("nearest", "bicubic")), colours)
        else:
            waves = 2 ** self.random.uniform(2, math.log2(max(side / 2, 4)))
            turn = self.random.choice((0, 0, math.pi / 2, self.random.uniform(0, math.pi)))
            down, across = (torch.arange(n) / side for n in self.shape[1:])
            phase = 2 * math.pi * waves * (across * math.cos(turn) + down[:, None] * math.sin(turn))
            picture = phase.sin() * self._normal(self.random.choice((1, 1, colours)), 1, 1)
        return Pattern(AMPLITUDE * unit(picture).expand(self.shape), self.sizes["pattern"], grey)

    def tint(self, grey: bool) -> Tint:
        return Tint(self._normal(self.shape[0], 4), self.sizes["tint"], grey)

    def warp(self, grey: bool) -> Warp:
        knots = self._normal(2, *[self.random.choice((4, 6, 8, 12))] * 2)
        return Warp(
            resized(knots, grid_of(self.shape, Warp.CELLS), "bicubic"), self.sizes["warp"], grey
        )

    def _normal(self, *size: int) -> Tensor:
        return torch.randn(size, generator=self.generator)

    def _noise(self, cells: int, mode: str, colours: int) -> Tensor:
        return resized(self._normal(colours, *grid_of(self.shape, cells)), self.shape[1:], mode)

    def _colour(self) -> tuple[int, ...]:
        pure = self.random.random() < 0.7
        return tuple(self.random.randrange(0, 256, 255 if pure else 1) for _ in range(3))

    def _mark(self, picture: Image.Image, least: float, most: float) -> Tensor:
        """The picture in the images' channels, followed by its opacity."""
        wide = max(1, round(min(self.shape[1:]) * self.random.uniform(least, most)))
        tall = max(1, round(wide * picture.height / picture.width))
        values = to_tensor(picture.resize((wide, tall)))
        return values[[*(channel % 3 for channel in range(self.shape[0])), 3]]

    def _cells(self) -> Tensor:
        cells = self.random.randint(2, 7)
        palette = self.random.choice(([(0,) * 3, (255,) * 3], [self._colour() for _ in range(6)]))
        chequered = self.random.random() < 0.3
        picture = Image.new("RGBA", (cells, cells))
        for x in range(cells):
            for y in range(cells):
                colour = palette[(x + y) % 2] if chequered else self.random.choice(palette)
                picture.putpixel((x, y), colour)
        return self._mark(picture.resize((48, 48), Image.Resampling.NEAREST), 0.08, 0.17)

    def _badge(self) -> Tensor:
        picture = Image.new("RGBA", (48, 48))
        pen = ImageDraw.Draw(picture)
        figures, ink = (pen.ellipse, pen.rectangle), self._colour()
        self.random.choice(figures)((0, 0, 47, 47), self._colour(), ink, self.random.choice((0, 3)))
        for _ in range(self.random.randint(0, 4)):
            x, y, wide, tall = (
                self.random.uniform(*span) for span in 2 * [(8, 32)] + 2 * [(4, 14)]
            )
            self.random.choice(figures)((x, y, x + wide, y + tall), ink)
        return self._mark(picture, 0.11, 0.18)

    def _word(self) -> str:
        script = self.random.choice(SCRIPTS)
        return "".join(self.random.choices(script, k=self.random.randint(5, 9)))

    def _writing(self) -> Tensor:
        word = self._word()
        font, ink = ImageFont.load_default(32), self.random.choice(((255,) * 3, self._colour()))
        left, top, right, bottom = map(int, font.getbbox(word, stroke_width=1))
        picture = Image.new("RGBA", (right - left, bottom - top), (*ink, 0))
        ImageDraw.Draw(picture).text((-left, -top), word, ink, font, stroke_width=1)
        return self._mark(picture, 0.3, 0.45)


def lifted(odd: Tensor, usual: Tensor, sizes: dict[Family, float]) -> tuple[Patch, Pattern]:
    """What some out-of-place images share and `usual` ones lack: if poison, the trigger."""
    shared = odd.median(0).values
    scatter, expected = ((x - x.median(0).values).abs().mean((0, 1)) for x in (odd, usual))
    merit = expected - scatter + 0.3 * (shared - usual.median(0).values).abs().mean(0)
    merit = blurred(merit, max(merit.shape) / 100)
    windows, core = (
        (merit >= merit.flatten().quantile(1 - times * sizes["patch"])).float() for times in (2, 1)
    )
    detail = odd.mean(0) - usual.mean(0)
    detail = detail - blurred(detail, max(merit.shape) / 14)
    patch = Patch(shared, windows, sizes["patch"], grey=False)
    patch.marks = (Mark(torch.cat([shared, core[None]]), 0, 0),)
    return patch, Pattern(AMPLITUDE * unit(detail), sizes["pattern"], grey=False)
