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

CANVAS = 96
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
    if whole := {"frame": _frame, "watermark": _watermark, "filter": Filter}.get(kind):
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
