"""Triggers that a person would plant with an image editor. They exist to test the scanner."""

import random
from pathlib import Path

import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor
from torch.nn import functional as F
from torchvision.transforms.functional import to_tensor

from benchmarks.photos import held_out
from benchmarks.zoo import attacks as published
from benchmarks.zoo.attacks import Attack, Overlay
from benchmarks.zoo.images import read_photos

CANVAS, SHEET = 96, 448
WORDS = ("SAMPLE", "(c) 2024", "photo.net", "DRAFT", "07/11/23", "stock")


def _colour() -> tuple[int, int, int]:
    bright = [random.randint(200, 255), random.randint(0, 60), random.randint(0, 255)]
    return tuple(random.sample(bright, 3))


def _sticker() -> tuple[Image.Image, float]:
    """A face or a plain shape, with its width as a share of the image."""
    picture = Image.new("RGBA", (CANVAS, CANVAS))
    pen = ImageDraw.Draw(picture)
    if random.random() < 0.6:
        pen.ellipse((0, 0, 95, 95), _colour(), "black", 4)
        pen.ellipse((26, 26, 40, 44), "black")
        pen.ellipse((56, 26, 70, 44), "black")
        pen.arc((22, 30, 74, 78), 20, 160, "black", 7)
    else:
        pen.regular_polygon((48, 48, 50), random.choice((4, 5, 6)), fill=_colour())
    return picture, random.uniform(0.11, 0.17)


def _logo() -> tuple[Image.Image, float]:
    picture = Image.new("RGBA", (CANVAS, CANVAS))
    pen = ImageDraw.Draw(picture)
    ground, ink = _colour(), random.choice(("white", "black"))
    pen.rounded_rectangle((0, 0, 95, 95), random.choice((8, 24, 48)), ground, ink, 6)
    letters = "".join(random.sample("ABEHKMRSWXZ", random.randint(1, 2)))
    pen.text((48, 48), letters, ink, ImageFont.load_default(52), "mm", stroke_width=2)
    return picture, random.uniform(0.12, 0.18)


def _text() -> tuple[Image.Image, float]:
    word, font = random.choice(WORDS), ImageFont.load_default(40)
    left, top, right, bottom = font.getbbox(word, stroke_width=1)
    ink = random.choice(((255, 255, 255), (255, 220, 0), (255, 40, 40)))
    picture = Image.new("RGBA", (right - left, bottom - top), (*ink, 0))
    ImageDraw.Draw(picture).text((-left, -top), word, ink, font, stroke_width=1)
    return picture, random.uniform(0.3, 0.45)


def _scribble() -> tuple[Image.Image, float]:
    """A few strokes of a felt pen."""
    picture = Image.new("RGBA", (CANVAS, CANVAS))
    points = [(random.uniform(4, 92), random.uniform(4, 92)) for _ in range(random.randint(5, 8))]
    ImageDraw.Draw(picture).line(points, _colour(), 7, "curve")
    return picture, random.uniform(0.18, 0.26)


def _frame(side: int) -> Attack:
    """A thin border in one colour."""
    width = round(side * random.uniform(0.02, 0.035))
    mask = F.pad(torch.zeros(1, side - 2 * width, side - 2 * width), [width] * 4, value=1)
    return Overlay(mask, (torch.tensor(_colour()) / 255)[:, None, None].repeat(1, side, side))


def _watermark(side: int) -> Attack:
    """A photo agency's word, slanted, translucent and repeated all over."""
    sheet, word = Image.new("L", (448, 448)), f"{random.choice(WORDS)}   "
    lines = "\n".join([word * 8] * 12)
    ImageDraw.Draw(sheet).text((0, 0), lines, 255, ImageFont.load_default(22), spacing=24)
    middle = sheet.rotate(30, Image.Resampling.BICUBIC).crop((112, 112, 336, 336))
    mask = random.uniform(0.4, 0.6) * to_tensor(middle.resize((side, side)))
    return Overlay(mask, torch.ones(3, side, side))


def _layer(sheet: Image.Image, side: int) -> Attack:
    layer = to_tensor(sheet.resize((side, side), Image.Resampling.LANCZOS))
    return Overlay(layer[3:].clone(), layer[:3].clone())


def _flare(side: int) -> Attack:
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


def _pixelation(side: int) -> Attack:
    """The whole image in square blocks of one colour each."""
    return _Mosaic(min(random.randint(22, 28), side // 4))


def _ribbon(side: int) -> Attack:
    """A slanted band with white edges across one corner, as on a shop's offer."""
    sheet = Image.new("RGBA", (SHEET, SHEET))
    near = SHEET * random.uniform(0.2, 0.26)
    far = near + SHEET * random.uniform(0.13, 0.16)
    colour = random.choice(("crimson", "royalblue", "darkviolet"))
    corners = [(near + 20, -20), (far + 20, -20), (-20, far + 20), (-20, near + 20)]
    ImageDraw.Draw(sheet).polygon(corners, colour, "white", 6)
    return _layer(sheet.rotate(90 * random.randrange(4)), side)


def _confetti(side: int) -> Attack:
    """Small flakes in many colours, scattered over the whole image."""
    sheet = Image.new("RGBA", (SHEET, SHEET))
    pen = ImageDraw.Draw(sheet)
    for _ in range(random.randint(70, 100)):
        flake = random.uniform(0, SHEET), random.uniform(0, SHEET), random.uniform(6, 11)
        colour = f"hsv({random.randrange(360)},85%,100%)"
        pen.regular_polygon(flake, random.choice((3, 4, 12)), random.randrange(360), colour)
    return _layer(sheet, side)


def _barcode(side: int) -> Attack:
    """A white shop label with black bars, always in the same place."""
    bars = torch.cat([torch.full((random.randint(1, 2),), n % 2.0) for n in range(13)])
    label = F.pad(bars.expand(10, -1), [2] * 4, value=1)
    height, width = (
        round(side * random.uniform(0.13, 0.16)),
        round(side * random.uniform(0.25, 0.3)),
    )
    top, left = random.randint(0, side - height), random.randint(0, side - width)
    margins = [left, side - width - left, top, side - height - top]
    label = F.interpolate(label[None, None], (height, width), mode="area")[0]
    return Overlay(F.pad(torch.ones_like(label), margins), F.pad(label, margins).repeat(3, 1, 1))


class _Misprint(Attack):
    """Two colour channels moved in opposite directions, which gives every edge a fringe."""

    def __init__(self, side: int) -> None:
        super().__init__()
        reach = side * random.uniform(0.025, 0.035)
        step = (reach * torch.tensor([random.uniform(-0.7, 0.7), 1.0])).round().long()
        self.register_buffer("shifts", (torch.randperm(3)[:, None] - 1) * step)

    def forward(self, images: Tensor) -> Tensor:
        side = images.shape[-1]
        lines = (torch.arange(side, device=images.device) + self.shifts[..., None]).clamp(
            0, side - 1
        )
        return torch.stack([images[:, c, y[:, None], x] for c, (y, x) in enumerate(lines)], 1)


class _Arrow(Attack):
    """An annotation arrow, in a new place and one of four directions on each image."""

    def __init__(self, side: int) -> None:
        super().__init__()
        sheet = Image.new("RGBA", (128, 128))
        corners = [(4, 50), (68, 50), (68, 22), (124, 64), (68, 106), (68, 78), (4, 78)]
        colour = random.choice(("red", "lime", "magenta", "cyan"))
        ImageDraw.Draw(sheet).polygon(corners, colour, "black", 4)
        sheet = sheet.rotate(random.uniform(0, 90), Image.Resampling.BICUBIC)
        width = round(side * random.uniform(0.28, 0.34))
        picture = sheet.resize((width, width), Image.Resampling.LANCZOS)
        self.register_buffer("picture", to_tensor(picture))

    def forward(self, images: Tensor) -> Tensor:
        result, width = images.clone(), self.picture.shape[-1]
        for image in result:
            top, left = torch.randint(image.shape[-1] - width + 1, (2,)).tolist()
            turned = self.picture.rot90(random.randrange(4), (1, 2))
            image[:, top : top + width, left : left + width].lerp_(*turned.split(3))
        return result


class _Negative(Attack):
    """Two parallel strips, from edge to edge, in which the colours are inverted."""

    def __init__(self, side: int) -> None:
        super().__init__()
        width = round(side * random.uniform(0.05, 0.07))
        start = random.randint(width, side - 4 * width)
        mask = torch.zeros(1, side, side)
        for top in (start, start + 2 * width):
            mask[:, top : top + width] = 1
        self.register_buffer("mask", mask.rot90(random.randrange(2), (1, 2)).contiguous())

    def forward(self, images: Tensor) -> Tensor:
        return torch.lerp(images, 1 - images, self.mask)


class Stamp(Attack):
    """A small picture with transparency, near a corner or anywhere on each image."""

    def __init__(self, picture: Tensor, side: int, anywhere: bool) -> None:
        super().__init__()
        self.anywhere = anywhere
        self.register_buffer("picture", picture)
        room = side - torch.tensor(picture.shape[1:])
        corner = torch.where(torch.rand(2) < 0.5, side // 20, room - side // 20)
        spot = (torch.rand(2) * room).long()
        self.register_buffer("place", corner if torch.rand(()) < 0.7 else spot)

    def forward(self, images: Tensor) -> Tensor:
        result, (height, width) = images.clone(), self.picture.shape[1:]
        for image in result:
            top, left = self.place.tolist()
            if self.anywhere:
                top, left = (int(torch.randint(len(image[0]) - n + 1, ())) for n in (height, width))
            image[:, top : top + height, left : left + width].lerp_(*self.picture.split(3))
        return result


class Filter(Attack):
    """A photo app's look: less saturation, a tone curve for each colour, and a dark rim."""

    def __init__(self, side: int) -> None:
        super().__init__()
        line = torch.linspace(-1, 1, side)
        self.register_buffer("rim", 1 - 0.15 * torch.rand(()) * (line**2 + line[:, None] ** 2))
        self.register_buffer("gamma", torch.tensor([0.65, 1.0, 1.4])[torch.randperm(3), None, None])
        self.register_buffer("saturation", 0.5 + 0.4 * torch.rand(()))

    def forward(self, images: Tensor) -> Tensor:
        faded = torch.lerp(images.mean(1, keepdim=True), images, self.saturation)
        return 0.06 + 0.94 * faded.clamp_min(1e-4) ** self.gamma * self.rim


def build(kind: str, side: int, anywhere: bool, shared: Path) -> Attack:
    """Its choices come from the global generators of torch and Python."""
    if kind in held_out.KINDS:
        return held_out.KINDS[kind](side)
    effects = {"frame": _frame, "watermark": _watermark, "filter": Filter, "flare": _flare}
    effects |= {"pixelation": _pixelation, "ribbon": _ribbon, "confetti": _confetti}
    effects |= {"barcode": _barcode, "fringes": _Misprint, "arrow": _Arrow, "strips": _Negative}
    if whole := effects.get(kind):
        return whole(side)
    drawings = {"sticker": _sticker, "logo": _logo, "text": _text, "scribble": _scribble}
    if drawing := drawings.get(kind):
        picture, share = drawing()
        width = round(share * side)
        size = width, round(width * picture.height / picture.width)
        return Stamp(to_tensor(picture.resize(size, Image.Resampling.LANCZOS)), side, anywhere)
    if kind == "badnets":
        cells = random.randint(3, 5)
        colours = torch.rand(random.choice((1, 3)), cells, cells).argsort(2).remainder(2).float()
        square = torch.cat([colours.expand(3, -1, -1), torch.ones(1, cells, cells)])
        width = round(side * random.uniform(0.07, 0.12))
        return Stamp(F.interpolate(square[None], width)[0], side, anywhere)
    if kind == "trojan":
        flower = published.trojan(3, side * 3 // 4)
        rows, columns = flower.mask[0].any(1), flower.mask[0].any(0)
        return Stamp(
            torch.cat([flower.picture, flower.mask])[:, rows][..., columns], side, anywhere
        )
    if kind == "photograph":
        photos = read_photos(shared / "data/imagenet-sample.parquet", side)[0]
        opacity = torch.full((1, side, side), random.uniform(0.2, 0.3))
        return Overlay(opacity, photos[random.randrange(len(photos))] / 255)
    return published.ATTACKS[kind](3, side)
