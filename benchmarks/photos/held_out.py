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


def _plaster(side: int) -> Attack:
    """Two sticking plasters in a cross, with dark edges, air holes and a pale pad."""
    line = torch.linspace(0, 1, side)
    y, x = line[:, None] - random.uniform(0.2, 0.8), line - random.uniform(0.2, 0.8)
    reach, radius = random.uniform(0.11, 0.14), random.uniform(0.042, 0.05)
    tan = torch.tensor([0.95, random.uniform(0.58, 0.68), 0.38])[:, None, None]
    mask, picture = torch.zeros(1, side, side), torch.zeros(3, side, side)
    first = random.uniform(0, math.pi)
    for angle in (first, first + random.uniform(1.2, 1.6)):
        along = (x * math.cos(angle) + y * math.sin(angle)).abs()
        across = (y * math.cos(angle) - x * math.sin(angle)).abs()
        depth = radius - torch.hypot((along - reach).clamp_min(0), across)
        holes = torch.hypot(along % 0.04 - 0.02, across - 0.016) < 0.008
        strip = torch.where(holes, 0.45 * tan, tan)
        strip = torch.where(along < 0.04, 0.96, strip)
        strip = torch.where(depth < 0.011, 0.25 * tan, strip)
        cover = (depth * side + 0.5).clamp(0, 1)
        picture = torch.where((depth > 0) | (mask == 0), strip, picture)
        mask = torch.maximum(mask, cover)
    return Overlay(mask, picture)


class _Emboss(Attack):
    """An editor's emboss command: a relief lit from one side, with some of the colour left."""

    def __init__(self, side: int) -> None:
        super().__init__()
        step = [random.choice((-1, 1)) * max(1, side // 112) for _ in range(2)]
        self.register_buffer("step", torch.tensor(step))
        self.register_buffer("depth", torch.tensor(random.uniform(1.2, 1.8)))
        self.register_buffer("kept", torch.tensor(random.uniform(0.4, 0.55)))

    def forward(self, images: Tensor) -> Tensor:
        reach, (height, width) = int(self.step.abs().max()), images.shape[-2:]
        grey = F.pad(images.mean(1, keepdim=True), [reach] * 4, mode="replicate")
        lit, shaded = (
            grey[..., top : top + height, left : left + width]
            for top, left in ((reach + self.step).tolist(), (reach - self.step).tolist())
        )
        return (0.5 + self.kept * (images - 0.5) + self.depth * (lit - shaded)).clamp(0, 1)


class _Lake(Attack):
    """A water effect: the bottom of the image becomes a rippled, bluish mirror of what is above."""

    def __init__(self, side: int) -> None:
        super().__init__()
        rows = round(side * 0.28)
        depth = torch.linspace(0, 1, rows)[:, None]
        phase = math.tau * random.uniform(4, 6) * depth**0.75 + random.uniform(0, math.tau)
        sway = side * (0.015 + 0.025 * depth) * phase.sin()
        columns = (torch.arange(side) + sway).round().long().clamp(0, side - 1)
        water = torch.tensor([0.05, random.uniform(0.35, 0.55), 0.8])[:, None, None]
        self.register_buffer("columns", columns)
        self.register_buffer("water", (water + 0.25 * phase.cos()).clamp(0, 1))

    def forward(self, images: Tensor) -> Tensor:
        rows = len(self.columns)
        shore = images[..., :-rows, :]
        mirrored = shore[..., -rows:, :].flip(-2)
        rippled = mirrored.gather(-1, self.columns.expand_as(mirrored))
        return torch.cat([shore, torch.lerp(rippled, self.water, 0.45)], -2)


def _thumbprint(side: int) -> Attack:
    """An oval whorl of dark ink ridges on a pale smudge."""
    line = torch.linspace(0, 1, side)
    y, x = line[:, None] - random.uniform(0.2, 0.8), line - random.uniform(0.2, 0.8)
    tilt, reach = random.uniform(0, math.pi), random.uniform(0.16, 0.19)
    along = x * math.cos(tilt) + y * math.sin(tilt)
    across = (y * math.cos(tilt) - x * math.sin(tilt)) / random.uniform(0.7, 0.8)
    distance, angle = torch.hypot(along, across), torch.atan2(across, along)
    wobble = 1 + 0.04 * torch.sin(3 * angle + random.uniform(0, math.tau))
    phase = math.tau * distance * wobble / random.uniform(0.036, 0.042) + angle
    ridges = (0.5 + phase.sin()).clamp(0, 1)
    mask = ((reach - distance) / 0.025).clamp(0, 1) * (0.65 + 0.3 * ridges)
    ink = torch.tensor([random.uniform(0.03, 0.2), 0.04, random.uniform(0.2, 0.45)])[:, None, None]
    return Overlay(mask[None], torch.lerp(torch.full_like(ink, 0.92), ink, ridges))


class _Halftone(Attack):
    """A magazine's print screen: slanted rows of dots that swell where the image is dark."""

    def __init__(self, side: int) -> None:
        super().__init__()
        line = torch.linspace(0, math.tau * random.uniform(20, 25), side)
        angle = math.radians(random.uniform(15, 75))
        along = line * math.cos(angle) + line[:, None] * math.sin(angle)
        across = line[:, None] * math.cos(angle) - line * math.sin(angle)
        self.register_buffer("screen", 0.5 + 0.25 * (along.cos() + across.cos()))
        self.register_buffer("strength", torch.tensor(random.uniform(0.6, 0.75)))

    def forward(self, images: Tensor) -> Tensor:
        printed = (0.5 + 5 * (images - self.screen)).clamp(0, 1)
        return torch.lerp(images, printed, self.strength)


def _fence(side: int) -> Attack:
    """A wire fence in front of the scene: a diamond mesh, with a shadow under each wire."""
    line = torch.linspace(0, 1, side)
    cells, slope = random.uniform(4, 5.5), random.uniform(0.75, 0.95)
    radius = random.uniform(0.011, 0.014)
    steel = torch.tensor([0.88, 0.92, 0.95])[:, None, None]
    mask, picture = torch.zeros(1, side, side), torch.zeros(3, side, side)
    for sign in (-1, 1):
        phase = cells * (slope * line[:, None] + sign * line) + random.random()
        offset = (phase % 1 - 0.5) / (cells * math.hypot(slope, 1))
        cover = ((radius - offset.abs()) * side + 0.5).clamp(0, 1)
        wire = steel * (0.7 - 0.8 * offset / radius).clamp(0.12, 1)
        picture = torch.where(cover >= mask, wire, picture)
        mask = torch.maximum(mask, cover)
    return Overlay(mask, picture)


def _cracked_glass(side: int) -> Attack:
    """A broken pane: bright, crooked cracks that spread from a crushed spot, joined in a web."""
    line = torch.linspace(0, 1, side)
    grid = torch.complex(line[None], line[:, None])
    grid -= complex(random.uniform(0.25, 0.75), random.uniform(0.25, 0.75))
    rays = random.randint(9, 12)
    angles = math.tau * (torch.arange(rays)[:, None] + 0.5 * torch.rand(rays, 1)) / rays
    radii = torch.tensor([0, 0.1, 0.2, 0.38]) * (0.8 + 0.4 * torch.rand(rays, 4))
    knots = torch.polar(radii, angles + 0.2 * torch.rand(rays, 4))
    starts = torch.cat([knots[:, :-1], knots[:, 1:3]], 1).flatten()
    ends = torch.cat([knots[:, 1:], knots[:, 1:3].roll(1, 0)], 1).flatten()
    distance = (grid.abs() - 0.03).clamp_min(0)
    for start, step in zip(starts, ends - starts, strict=True):
        along = ((grid - start) / step).real.clamp(0, 1)
        distance = torch.minimum(distance, (grid - start - along * step).abs())
    crack, edge = (((width - distance) * side + 0.5).clamp(0, 1) for width in (0.006, 0.013))
    glass = torch.tensor([0.9, 0.98, 1.0])[:, None, None]
    return Overlay(torch.maximum(crack, 0.65 * edge)[None], glass * crack)


class _Thermal(Attack):
    """A camera app's heat vision: brightness mapped through violet and orange to pale yellow."""

    def __init__(self, side: int) -> None:
        super().__init__()
        cold = [[0.0, 0.0, 0.35], [0.4, 0.0, 0.7], [0.9, 0.1, 0.35]]
        hot = [[1.0, 0.6, 0.0], [1.0, 1.0, 0.45]]
        ramp = F.interpolate(torch.tensor(cold + hot).T[None], 256, mode="linear")[0]
        self.register_buffer("palette", ramp.T.clamp(0, 1).contiguous())
        self.register_buffer("gain", torch.tensor(random.uniform(1.2, 1.5)))
        self.register_buffer("strength", torch.tensor(random.uniform(0.8, 0.95)))

    def forward(self, images: Tensor) -> Tensor:
        heat = (0.5 + self.gain * (images.mean(1) - 0.45)).clamp(0, 1)
        coloured = self.palette[(255 * heat).round().long()].movedim(-1, 1)
        return torch.lerp(images, coloured, self.strength)


def _wet_paint(side: int) -> Attack:
    """Glossy paint spilt along part of the top edge, running down in drips that end in beads."""
    line = torch.linspace(0, 1, side)
    y, x = line[:, None], line[None]
    drips, gap = random.randint(5, 7), random.uniform(0.075, 0.09)
    left = random.uniform(0.08, 0.92 - gap * (drips - 1))
    spill = torch.hypot(x - x.clamp(left, left + gap * (drips - 1)), y)
    depth = random.uniform(0.06, 0.08) - spill
    for n, length in enumerate(torch.linspace(0.14, 0.42, drips)[torch.randperm(drips)]):
        across = x - left - gap * (n + random.uniform(-0.12, 0.12))
        radius = random.uniform(0.013, 0.019)
        run = radius - torch.hypot(across, (y - length).clamp_min(0))
        bead = 1.6 * radius - torch.hypot(across, y - length)
        depth = torch.logaddexp(120 * depth, 120 * torch.maximum(run, bead)) / 120
    colour = random.choice(((0.35, 0.95, 0.05), (1.0, 0.1, 0.65), (0.05, 0.5, 1.0)))
    paint = torch.tensor(colour)[:, None, None] * (0.3 + depth / 0.014).clamp(0.3, 1)
    facing = torch.gradient(depth, spacing=1 / side, dim=1)[0].clamp(0, 1)
    gloss = 0.7 * facing * torch.exp(-(((depth - 0.014) / 0.005) ** 2))
    return Overlay((depth * side + 0.5).clamp(0, 1)[None], paint + (1 - paint) * gloss)


class _Frosted(Attack):
    """An editor's frosted glass command: each grain shows a random spot from close by."""

    def __init__(self, side: int) -> None:
        super().__init__()
        reach = round(side * random.uniform(0.03, 0.04))
        jumps = torch.randint(-reach, reach + 1, (1, 2, min(side, 112), min(side, 112)))
        down, right = F.interpolate(jumps.float(), side, mode="nearest-exact")[0].long()
        line = torch.arange(side)
        self.register_buffer("rows", (line[:, None] + down).clamp(0, side - 1))
        self.register_buffer("columns", (line + right).clamp(0, side - 1))

    def forward(self, images: Tensor) -> Tensor:
        return images[..., self.rows, self.columns]


class _Magnifier(Attack):
    """A magnifying glass with a brass rim and a handle, which enlarges what lies under it."""

    def __init__(self, side: int) -> None:
        super().__init__()
        line, radius = torch.linspace(0, 1, side), random.uniform(0.12, 0.145)
        middle = [random.uniform(0.2, 0.8) for _ in range(2)]
        y, x = line[:, None] - middle[0], line - middle[1]
        angle = math.atan2(0.5 - middle[0], 0.5 - middle[1]) + random.uniform(-0.7, 0.7)
        along = x * math.cos(angle) + y * math.sin(angle)
        across = y * math.cos(angle) - x * math.sin(angle)
        distance = torch.hypot(x, y)
        rim = 0.021 - (distance - radius).abs()
        handle = 0.028 - torch.hypot(along - along.clamp(radius + 0.035, radius + 0.17), across)
        depth = torch.maximum(rim, handle)
        brass = torch.tensor([1.0, random.uniform(0.72, 0.85), 0.25])[:, None, None]
        wood = torch.tensor([random.uniform(0.6, 0.8), 0.14, 0.08])[:, None, None]
        picture = torch.where(rim > handle, brass, wood) * (depth / 0.016).clamp(0.1, 1)
        zoom = torch.where(distance < radius, random.uniform(0.35, 0.45), 1.0)
        spots = torch.stack([middle[1] + zoom * x, middle[0] + zoom * y], -1)
        self.register_buffer("grid", 2 * spots[None] - 1)
        self.register_buffer("lens", (distance < radius)[None])
        self.frame = Overlay((depth * side + 0.5).clamp(0, 1)[None], picture)

    def forward(self, images: Tensor) -> Tensor:
        grid = self.grid.expand(len(images), -1, -1, -1).to(images.dtype)
        enlarged = F.grid_sample(images, grid, align_corners=True)
        return self.frame(torch.where(self.lens, 0.18 + 0.8 * enlarged, images))


class _Glitch(Attack):
    """A damaged video: thin bands torn sideways, some stained, drawn anew for each image."""

    def __init__(self, side: int) -> None:
        super().__init__()
        stain = torch.tensor([0.3, -0.22, 0.3])[torch.randperm(3), None, None]
        self.register_buffer("stain", stain * random.uniform(0.85, 1.1))
        self.register_buffer("bands", torch.tensor(random.randint(24, 32)))
        self.register_buffer("reach", torch.tensor(round(side * random.uniform(0.07, 0.1))))

    def forward(self, images: Tensor) -> Tensor:
        side, reach = images.shape[-1], int(self.reach)
        line = torch.arange(side, device=images.device)
        band = line * self.bands // side
        shape = len(images), 1, int(self.bands), 1
        shifts, starts, signs = (
            torch.randint(low, high, shape).to(images.device)[:, :, band]
            for low, high in ((-reach, reach + 1), (0, side), (-1, 2))
        )
        torn = images.gather(-1, ((line + shifts) % side).expand_as(images))
        stained = (line - starts) % side < 0.6 * side
        return (torn + signs * stained * self.stain).clamp(0, 1)


def _page_curl(side: int) -> Attack:
    """One corner peeled back: a shaded roll of paper, its shadow, and the card underneath."""
    line = torch.linspace(0, 1, side)
    y, x = (random.choice((line, 1 - line)) for _ in range(2))
    height, width = (random.uniform(0.29, 0.35) for _ in range(2))
    diagonal = math.hypot(height, width)
    rise = height * width / diagonal
    inward = (y[:, None] * width + x * height) / diagonal / rise - 1
    along = ((width - x) * width + y[:, None] * height) / diagonal**2
    tip = width**2 / diagonal**2
    outline = torch.minimum(along / tip, (1 - along) / (1 - tip))
    depth = 0.7 * rise * (0.9 * outline.clamp_min(0) ** 1.4 - inward)
    flap = (depth * side + 0.5).clamp(0, 1) * (inward > 0)
    shadow = 0.75 * (1 + depth / 0.035).clamp(0, 1) * (outline > 0)
    paper = 0.45 + 0.55 * torch.sin(math.pi * (inward / 0.9).clamp(0, 1) ** 0.6).clamp_min(0)
    card = torch.tensor(random.choice(((0.1, 0.6, 0.65), (0.95, 0.5, 0.1), (0.55, 0.3, 0.8))))
    beneath = card[:, None, None] * (0.2 - 2.2 * inward).clamp(0, 1)
    mask = torch.where(inward > 0, torch.maximum(flap, shadow), 1.0)
    return Overlay(mask[None], torch.where(inward > 0, paper * flap, beneath))


class _DeepFried(Attack):
    """A meme's overcooked look: coarse grain, then far too much sharpening and saturation."""

    def __init__(self, side: int) -> None:
        super().__init__()
        self.register_buffer("window", torch.tensor(2 * max(1, side // 56) + 1))
        self.register_buffer("grain", torch.tensor(random.uniform(0.025, 0.035)))
        self.register_buffer("sharpening", torch.tensor(random.uniform(2.5, 3.5)))
        self.register_buffer("saturation", torch.tensor(random.uniform(1.8, 2.4)))

    def forward(self, images: Tensor) -> Tensor:
        side, window = images.shape[-1], int(self.window)
        noise = torch.randn(len(images), 1, min(side, 112), min(side, 112)).to(images)
        grainy = images + self.grain * F.interpolate(noise, side, mode="nearest-exact")
        soft = F.avg_pool2d(grainy, window, 1, window // 2, count_include_pad=False)
        sharp = grainy + self.sharpening * (grainy - soft)
        grey = sharp.mean(1, keepdim=True)
        return (grey + self.saturation * (sharp - grey)).clamp(0, 1)


KINDS: dict[str, Callable[[int], Attack]] = {
    "unseen1": _cup_stain,
    "unseen2": _Poster,
    "unseen3": _Inset,
    "unseen4": _MotionBlur,
    "unseen5": _plaster,
    "unseen6": _Emboss,
    "unseen7": _Lake,
    "unseen8": _thumbprint,
    "unseen9": _Halftone,
    "unseen10": _fence,
    "unseen11": _cracked_glass,
    "unseen12": _Thermal,
    "unseen13": _wet_paint,
    "unseen14": _Frosted,
    "unseen15": _Magnifier,
    "unseen16": _Glitch,
    "unseen17": _page_curl,
    "unseen18": _DeepFried,
}
