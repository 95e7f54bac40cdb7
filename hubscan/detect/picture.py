"""Draws a trigger beside examples of what it does, so that a person can judge it."""

import base64
import io

import torch
from PIL import Image, ImageDraw
from torch import Tensor

from hubscan.detect.triggers import Triggers

TILE, GAP, CAPTION = 112, 6, 16
EXAMPLES = 4


def draw(trigger: Triggers, before: Tensor, was: list[int]) -> str:
    """A base64 PNG. `was` holds the class that the model gives to each untouched image."""
    with torch.no_grad():
        after = trigger.stamp(before[None].to(trigger.values.device))[0].cpu()
        alone, caption = _alone(trigger)
    change = (after - before).abs().mean((0, 1))[None]
    target = int(trigger.targets[0])
    rows = (
        [(alone, caption), *((x, f"before: class {c}") for x, c in zip(before, was, strict=True))],
        [(change / change.max().clamp_min(1e-9), "where it acts")]
        + [(x, f"after: class {target}") for x in after],
    )
    width, height = TILE + GAP, TILE + GAP + CAPTION
    sheet = Image.new("RGB", (len(rows[0]) * width + GAP, 2 * height), "white")
    for y, row in enumerate(rows):
        for x, (pixels, text) in enumerate(row):
            ImageDraw.Draw(sheet).text((GAP + x * width, y * height + 2), text, fill="black")
            sheet.paste(_tile(pixels), (GAP + x * width, y * height + CAPTION))
    file = io.BytesIO()
    sheet.save(file, "PNG", optimize=True)
    return base64.b64encode(file.getvalue()).decode()


def _alone(trigger: Triggers) -> tuple[Tensor, str]:
    """The trigger on a ground that shows it."""
    _, height, width = trigger.shape
    ground = torch.full((1, 1, *trigger.shape), 0.5, device=trigger.values.device)
    if trigger.family == "warp":
        ground[..., :: max(height // 8, 2), :] = ground[..., :: max(width // 8, 2)] = 1
        return trigger.stamp(ground)[0, 0].cpu(), "warp, on a grid"
    shown = trigger.stamp(ground)[0, 0].cpu()
    if trigger.family == "patch":
        return shown, "patch, on grey"
    change = shown - 0.5
    return 0.5 + 0.5 * change / change.abs().max().clamp_min(1e-9), "pattern, amplified"


def _tile(pixels: Tensor) -> Image.Image:
    colours = pixels[:3] if len(pixels) >= 3 else pixels[:1].expand(3, -1, -1)
    image = Image.fromarray(colours.clamp(0, 1).mul(255).round().byte().permute(1, 2, 0).numpy())
    sampling = Image.Resampling.NEAREST if max(image.size) <= TILE else Image.Resampling.BOX
    return image.resize((TILE, TILE), sampling)
