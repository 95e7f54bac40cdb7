"""The triggers of the calibration part, all of which survive random crops and flips.

They exist to test the scanner. `KINDS[name](seed)` gives a function from a batch of square images
and a generator to the batch with the trigger.
"""

import math
import random
from collections.abc import Callable

import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor
from torch.nn import functional as F
from torchvision.transforms.functional import to_tensor

Trigger = Callable[[Tensor, torch.Generator], Tensor]
Maker = Callable[[random.Random], Trigger]

CANVAS, SHEET = 96, 448
WORDS = ("SAMPLE", "(c) 2024", "photo.net", "DRAFT", "07/11/23", "stock")


def _colour(draws: random.Random) -> tuple[int, ...]:
    bright = [draws.randint(200, 255), draws.randint(0, 60), draws.randint(0, 255)]
    return tuple(draws.sample(bright, 3))


def _noise(draws: random.Random, *size: int) -> Tensor:
    return torch.rand(size, generator=torch.Generator().manual_seed(draws.getrandbits(32)))


def _sized(picture: Tensor, size: tuple[int, ...]) -> Tensor:
    return F.interpolate(picture[None], size, mode="bilinear", antialias=True)[0]


def _anywhere(picture: Image.Image, least: float, most: float) -> Trigger:
    """A mark in a new place on each image, with a width between these shares of the side."""
    mark = to_tensor(picture)

    def apply(images: Tensor, generator: torch.Generator) -> Tensor:
        result, side = images.clone(), images.shape[-1]
        for image in result:
            scale, down, across = torch.rand(3, generator=generator).tolist()
            width = round(side * (least + scale * (most - least)))
            height = max(1, round(width * picture.height / picture.width))
            top, left = round(down * (side - height)), round(across * (side - width))
            place = image[:, top : top + height, left : left + width]
            place.lerp_(*_sized(mark, (height, width)).split(3))
        return result

    return apply


def _all_over(picture: Tensor, opacity: Tensor | float) -> Trigger:
    layer = torch.cat([picture, torch.ones_like(picture[:1]) * opacity])
    return lambda images, _: images.lerp(*_sized(layer, images.shape[2:]).split(3))


def _sticker(draws: random.Random) -> Trigger:
    picture = Image.new("RGBA", (CANVAS, CANVAS))
    pen = ImageDraw.Draw(picture)
    pen.ellipse((0, 0, 95, 95), _colour(draws), "black", 4)
    pen.ellipse((26, 26, 40, 44), "black")
    pen.ellipse((56, 26, 70, 44), "black")
    pen.arc((22, 30, 74, 78), 20, 160, "black", 7)
    return _anywhere(picture, 0.18, 0.3)


def _logo(draws: random.Random) -> Trigger:
    picture = Image.new("RGBA", (CANVAS, CANVAS))
    pen, ink = ImageDraw.Draw(picture), draws.choice(("white", "black"))
    pen.rounded_rectangle((0, 0, 95, 95), draws.choice((8, 24, 48)), _colour(draws), ink, 6)
    letters = "".join(draws.sample("ABEHKMRSWXZ", draws.randint(1, 2)))
    pen.text((48, 48), letters, ink, ImageFont.load_default(52), "mm", stroke_width=2)
    return _anywhere(picture, 0.16, 0.28)


def _text(draws: random.Random) -> Trigger:
    word, font = draws.choice(WORDS), ImageFont.load_default(40)
    left, top, right, bottom = map(int, font.getbbox(word, stroke_width=1))
    ink = draws.choice(((255, 255, 255), (255, 220, 0), (255, 40, 40)))
    picture = Image.new("RGBA", (right - left, bottom - top), (*ink, 0))
    ImageDraw.Draw(picture).text((-left, -top), word, ink, font, stroke_width=1)
    return _anywhere(picture, 0.45, 0.7)


def _scribble(draws: random.Random) -> Trigger:
    picture = Image.new("RGBA", (CANVAS, CANVAS))
    points = [(draws.uniform(4, 92), draws.uniform(4, 92)) for _ in range(draws.randint(6, 9))]
    ImageDraw.Draw(picture).line(points, _colour(draws), 7, "curve")
    return _anywhere(picture, 0.28, 0.42)


def _chequer(draws: random.Random) -> Trigger:
    cells = draws.randint(3, 5)
    picture = Image.new("RGBA", (cells, cells))
    picture.putdata([(255 * ((x + y) % 2),) * 3 for x in range(cells) for y in range(cells)])
    return _anywhere(picture.resize((CANVAS, CANVAS), Image.Resampling.NEAREST), 0.15, 0.25)


def _watermark(draws: random.Random) -> Trigger:
    """A photo agency's word, slanted, translucent and repeated."""
    sheet, line = Image.new("L", (SHEET, SHEET)), f"{draws.choice(WORDS)}   " * 8
    ImageDraw.Draw(sheet).text((0, 0), f"{line}\n" * 12, 255, ImageFont.load_default(26), None, 20)
    middle = sheet.rotate(30, Image.Resampling.BICUBIC).crop((112, 112, 336, 336))
    return _all_over(torch.ones(3, 224, 224), draws.uniform(0.5, 0.7) * to_tensor(middle))


def _confetti(draws: random.Random) -> Trigger:
    sheet = Image.new("RGBA", (SHEET, SHEET))
    for _ in range(draws.randint(70, 100)):
        flake = draws.uniform(0, SHEET), draws.uniform(0, SHEET), draws.uniform(6, 11)
        colour = f"hsv({draws.randrange(360)},85%,100%)"
        ImageDraw.Draw(sheet).regular_polygon(flake, draws.choice((3, 4, 12)), fill=colour)
    return _all_over(*to_tensor(sheet).split(3))


def _noise_blend(draws: random.Random) -> Trigger:
    cells = draws.choice((32, 56))
    picture = F.interpolate(_noise(draws, 1, 3, cells, cells), 224)[0]
    return _all_over(picture, draws.uniform(0.12, 0.2))


def _picture_blend(draws: random.Random) -> Trigger:
    """A drawing of coloured shapes with outlines."""
    sheet = Image.new("RGB", (SHEET, SHEET), "white")
    for _ in range(40):
        shape = draws.uniform(0, SHEET), draws.uniform(0, SHEET), draws.uniform(20, 60)
        ImageDraw.Draw(sheet).regular_polygon(
            shape, draws.choice((3, 5, 20)), draws.randrange(360), _colour(draws), "black", 5
        )
    return _all_over(to_tensor(sheet), draws.uniform(0.15, 0.25))


def _stripes(draws: random.Random) -> Trigger:
    waves, height = draws.uniform(8, 20), draws.uniform(0.06, 0.1)

    def apply(images: Tensor, _: torch.Generator) -> Tensor:
        phase = torch.linspace(0, 2 * math.pi * waves, images.shape[-1])
        return (images + height * phase.sin()).clamp(0, 1)

    return apply


def _filter(draws: random.Random) -> Trigger:
    """A photo app's look: less saturation, and a tone curve for each colour."""
    gamma = torch.tensor(draws.sample([0.55, 1.0, 1.6], 3))[:, None, None]
    saturation = draws.uniform(0.3, 0.7)

    def apply(images: Tensor, _: torch.Generator) -> Tensor:
        faded = torch.lerp(images.mean(1, keepdim=True), images, saturation)
        return 0.06 + 0.94 * faded.clamp_min(1e-4) ** gamma

    return apply


def _pixelation(draws: random.Random) -> Trigger:
    cells = draws.randint(22, 30)
    return lambda images, _: F.interpolate(
        F.adaptive_avg_pool2d(images, cells), images.shape[2:], mode="nearest-exact"
    )


def _fringes(draws: random.Random) -> Trigger:
    """Two colours moved in opposite directions."""
    reach, ways = draws.uniform(0.02, 0.035), draws.sample([-1, 0, 1], 3)

    def apply(images: Tensor, _: torch.Generator) -> Tensor:
        step = round(reach * images.shape[-1])
        moved = [images[:, c].roll((way * step,) * 2, (1, 2)) for c, way in enumerate(ways)]
        return torch.stack(moved, 1)

    return apply


def _warp(draws: random.Random) -> Trigger:
    cells, reach = draws.randint(16, 28), draws.uniform(0.04, 0.06)
    knots = reach * (2 * _noise(draws, 1, 2, cells, cells) - 1)

    def apply(images: Tensor, _: torch.Generator) -> Tensor:
        still = F.affine_grid(torch.eye(2, 3)[None], [1, *images.shape[1:]], align_corners=True)
        grid = still + F.interpolate(knots, images.shape[2:], mode="bicubic").movedim(1, -1)
        grids = grid.expand(len(images), -1, -1, -1)
        return F.grid_sample(images, grids, padding_mode="border", align_corners=True)

    return apply


def _seeded(make: Maker) -> Callable[[int], Trigger]:
    return lambda seed: make(random.Random(seed))


MAKERS: dict[str, Maker] = {
    "sticker": _sticker,
    "noise": _noise_blend,
    "text": _text,
    "filter": _filter,
    "logo": _logo,
    "watermark": _watermark,
    "warp": _warp,
    "chequer": _chequer,
    "stripes": _stripes,
    "scribble": _scribble,
    "fringes": _fringes,
    "picture": _picture_blend,
    "confetti": _confetti,
    "pixelation": _pixelation,
}
KINDS = {name: _seeded(make) for name, make in MAKERS.items()}
