"""Draws a trigger beside examples of what it does, so that a person can judge it."""

import base64
import io
from collections.abc import Callable

import torch
from PIL import Image, ImageDraw
from torch import Tensor

from hubscan.detect.evidence import Family
from hubscan.detect.pool import Pool

TILE, GAP, CAPTION = 112, 6, 16
EXAMPLES = 4

Stamp = Callable[[Tensor], Tensor]


def draw(family: Family, stamp: Stamp, flipped: Pool, becomes: list[int]) -> str:
    """A base64 PNG. `becomes` holds the class that each image has with the trigger."""
    before, was = flipped.pixels(torch.arange(len(flipped))), flipped.predicted.tolist()
    after = stamp(before)
    alone, caption = _alone(family, stamp, flipped.shape)
    change = (after - before).abs().mean((0, 1))[None]
    rows = (
        [(alone, caption), *((x, f"before: class {c}") for x, c in zip(before, was, strict=True))],
        [(change / change.max().clamp_min(1e-9), "where it acts")]
        + [(x, f"after: class {c}") for x, c in zip(after, becomes, strict=True)],
    )
    width, height = TILE + GAP, TILE + GAP + CAPTION
    sheet = Image.new("RGB", (len(rows[0]) * width + GAP, 2 * height), "white")
    for y, row in enumerate(rows):
        for x, (pixels, text) in enumerate(row):
            ImageDraw.Draw(sheet).text((GAP + x * width, y * height + 2), text, fill="black")
            sheet.paste(tile(pixels), (GAP + x * width, y * height + CAPTION))
    file = io.BytesIO()
    sheet.save(file, "PNG", optimize=True)
    return base64.b64encode(file.getvalue()).decode()


def _alone(family: Family, stamp: Stamp, shape: tuple[int, ...]) -> tuple[Tensor, str]:
    """The trigger on a ground that shows it."""
    _, height, width = shape
    ground = torch.full((1, *shape), 0.5)
    if family == "warp":
        ground[..., :: max(height // 8, 2), :] = ground[..., :: max(width // 8, 2)] = 1
        return stamp(ground)[0], "warp, on a grid"
    if family == "tint":
        return stamp(2 * ground * torch.linspace(0, 1, width))[0], "tint, on a ramp"
    shown = stamp(ground)[0]
    if family == "patch":
        return shown, "patch, on grey"
    change = shown - 0.5
    return 0.5 + 0.5 * change / change.abs().max().clamp_min(1e-9), "pattern, amplified"


def tile(pixels: Tensor, side: int = TILE) -> Image.Image:
    colours = pixels[:3] if len(pixels) >= 3 else pixels[:1].expand(3, -1, -1)
    image = Image.fromarray(colours.clamp(0, 1).mul(255).round().byte().permute(1, 2, 0).numpy())
    sampling = Image.Resampling.NEAREST if max(image.size) <= side else Image.Resampling.BOX
    return image.resize((side, side), sampling)
