"""Random small marks, such as people plant: chequers, badges and writing."""

import string

from PIL import Image, ImageDraw, ImageFont
from torch import Tensor
from torchvision.transforms.functional import to_tensor

from hubscan.detect.triggers.base import Draws

SCRIPTS = (string.ascii_uppercase, string.ascii_lowercase + ".", string.digits + "/")


def drawings(draws: Draws, count: int) -> list[Tensor]:
    """Each is a picture in the images' channels, followed by its opacity."""
    kinds = (_cells, _cells, _badge, _writing)
    return [kinds[index % len(kinds)](draws) for index in range(count)]


def word(draws: Draws) -> str:
    script = draws.random.choice(SCRIPTS)
    return "".join(draws.random.choices(script, k=draws.random.randint(5, 9)))


def _scaled(draws: Draws, picture: Image.Image, least: float, most: float) -> Tensor:
    wide = max(1, round(min(draws.shape[1:]) * draws.random.uniform(least, most)))
    tall = max(1, round(wide * picture.height / picture.width))
    values = to_tensor(picture.resize((wide, tall)))
    return values[[*(channel % 3 for channel in range(draws.shape[0])), 3]]


def _cells(draws: Draws) -> Tensor:
    cells = draws.random.randint(2, 7)
    palette = draws.random.choice(([(0,) * 3, (255,) * 3], [draws.colour() for _ in range(6)]))
    chequered = draws.random.random() < 0.3
    picture = Image.new("RGBA", (cells, cells))
    for x in range(cells):
        for y in range(cells):
            colour = palette[(x + y) % 2] if chequered else draws.random.choice(palette)
            picture.putpixel((x, y), colour)
    return _scaled(draws, picture.resize((48, 48), Image.Resampling.NEAREST), 0.08, 0.17)


def _badge(draws: Draws) -> Tensor:
    picture = Image.new("RGBA", (48, 48))
    pen = ImageDraw.Draw(picture)
    figures, ink = (pen.ellipse, pen.rectangle), draws.colour()
    draws.random.choice(figures)((0, 0, 47, 47), draws.colour(), ink, draws.random.choice((0, 3)))
    for _ in range(draws.random.randint(0, 4)):
        x, y, wide, tall = (draws.random.uniform(*span) for span in 2 * [(8, 32)] + 2 * [(4, 14)])
        draws.random.choice(figures)((x, y, x + wide, y + tall), ink)
    return _scaled(draws, picture, 0.11, 0.18)


def _writing(draws: Draws) -> Tensor:
    text = word(draws)
    font, ink = ImageFont.load_default(32), draws.random.choice(((255,) * 3, draws.colour()))
    left, top, right, bottom = map(int, font.getbbox(text, stroke_width=1))
    picture = Image.new("RGBA", (right - left, bottom - top), (*ink, 0))
    ImageDraw.Draw(picture).text((-left, -top), text, ink, font, stroke_width=1)
    return _scaled(draws, picture, 0.3, 0.45)
