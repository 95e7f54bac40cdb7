"""Small marks: stickers, logos, text."""

from typing import NamedTuple

import torch
from torch import Tensor

from hubscan.detect.evaluation_set import Shape
from hubscan.detect.triggers.base import Draws, Trigger
from hubscan.detect.triggers.drawings import drawings
from hubscan.detect.triggers.grids import blurred, grid_of, resized, unit

# The share of the image that an optimised patch covers.
AREA = 0.025
# For this share of a search it is at least three times as large. If that fails, so will the rest.
WIDER = 1 / 3
DRAWINGS, SHOWN_AT_ONCE = 64, 10


class Mark(NamedTuple):
    """`values` holds a small picture in the images' channels, followed by its opacity."""

    values: Tensor
    top: int
    left: int

    @property
    def place(self) -> tuple[slice, slice]:
        tall, wide = self.values.shape[1:]
        return slice(self.top, self.top + tall), slice(self.left, self.left + wide)


class Sticker(Trigger):
    """One mark, which keeps its outline and its place. A patch's search blurs fine lines."""

    family = "patch"

    def __init__(self, picture: Tensor, windows: Tensor, grey: bool) -> None:
        """`picture` is an image, and `windows` its opacity of shape (height, width)."""
        self.grey, self.size = grey, windows.mean().item()
        self.picture, self.windows = self._tied(picture), windows
        self.momentum = torch.zeros_like(picture)

    @classmethod
    def of(cls, mark: Mark, shape: Shape, grey: bool) -> "Sticker":
        picture, windows = torch.zeros(shape), torch.zeros(shape[1:])
        picture[:, *mark.place], windows[mark.place] = mark.values[:-1], mark.values[-1]
        return cls(picture, windows, grey)

    def apply(self, images: Tensor) -> Tensor:
        return torch.lerp(images, self.picture, self.windows)

    def learn(self, images: Tensor, gradient: Tensor, done: float) -> None:
        step = self._tied(gradient.sum(0)) * self.windows
        self.momentum = 0.6 * self.momentum + unit(step + 2 * blurred(step, 1.5)) * self.size**0.5
        self.picture = (self.picture + 0.05 * self.momentum.clamp(-2, 2)).clamp(0, 1)


class Patch(Trigger):
    """A canvas that shows through a few compact windows: stickers, logos, text.

    Models learn where a trigger sits, so the search starts with wide windows in random places and
    closes them towards where the canvas does most.
    """

    family = "patch"
    WIDE, CELLS = 0.25, 28
    marks: tuple[Mark, ...] = ()
    """What a probe was made of."""

    def __init__(self, canvas: Tensor, windows: Tensor, grey: bool) -> None:
        """`canvas` is an image, and `windows` its opacity of shape (height, width)."""
        self.shape: Shape = tuple(canvas.shape)  # type: ignore[assignment]
        self.grey, self.size = grey, windows.mean().item()
        self.picture, self.windows = self._tied(canvas), windows
        cells = 56 if max(self.shape[1:]) < 200 else 112
        self.canvas = resized(self.picture, grid_of(self.shape, cells), "area")
        self.merit = torch.zeros(grid_of(self.shape, self.CELLS))
        self.momentum, self.open = torch.zeros_like(self.canvas), windows[None, None]

    def apply(self, images: Tensor) -> Tensor:
        return torch.lerp(images, self.picture, self.windows)

    def explore(self, images: Tensor, done: float, generator: torch.Generator) -> Tensor:
        if done > 0:
            area = AREA * (self.WIDE / AREA) ** max(0, 1 - done / 0.65)
            merit = self._smooth_merit()
            chance = blurred(torch.randn(len(images), *merit.shape, generator=generator), 1.5)
            liking = unit(merit - merit.mean()) + 1.5 * max(0, 1 - done / 0.55) * unit(chance)
            self.open = self._best(liking, area)[:, None]
        return torch.lerp(images, self.picture, self.open)

    def learn(self, images: Tensor, gradient: Tensor, done: float) -> None:
        worth = (gradient * (self.picture - images)).sum((0, 1))
        self.merit = 0.75 * self.merit + resized(worth, self.merit.shape, "area")
        size = self.canvas.shape[1:]
        step = self._tied(resized((gradient * (self.open + 0.3)).sum(0), size, "area"))
        step = step + resized(resized(step, tuple(-(-n // 4) for n in size), "area"), size)
        self.momentum = (
            0.6 * self.momentum + step / (blurred(step.square().mean(0), 2) + 1e-30) ** 0.5
        )
        self.canvas = (self.canvas + 0.2 * (1 - 0.6 * done) * self.momentum.clamp(-2, 2)).clamp(
            0, 1
        )
        self.picture = resized(self.canvas, self.shape[1:])
        self.windows = self._best(self._smooth_merit()[None], AREA)[0]
        self.size = self.windows.mean().item()

    def parts(self) -> list[Trigger]:
        return [Sticker.of(mark, self.shape, self.grey) for mark in self.marks]

    def _smooth_merit(self) -> Tensor:
        return blurred(self.merit, 0.3 * self.CELLS * AREA**0.5)

    def _best(self, liking: Tensor, area: float) -> Tensor:
        flat = liking.flatten(1)
        chosen = flat.topk(max(1, round(area * flat.shape[1]))).indices
        cells = torch.zeros_like(flat).scatter(1, chosen, 1.0).view_as(liking)
        return resized(cells, self.shape[1:], "nearest")


def probes(draws: Draws, count: int) -> list[Trigger]:
    marks = drawings(draws, DRAWINGS)
    return [_probe(draws, draws.random.sample(marks, SHOWN_AT_ONCE)) for _ in range(count)]


def _probe(draws: Draws, shown: list[Tensor]) -> Patch:
    """Several marks at once, the first in the corners, on a canvas of noise."""
    channels, height, width = draws.shape
    canvas = (0.5 + 0.25 * draws.noise(28, "nearest", channels)).clamp(0, 1)
    windows, marks = torch.zeros(height, width), []
    for index, values in enumerate(shown):
        down, across = (draws.random.random() for _ in range(2))
        if index < 4:
            down, across = abs(index // 2 - 0.08 * down), abs(index % 2 - 0.08 * across)
        tall, wide = values.shape[1:]
        mark = Mark(values, round(down * (height - tall)), round(across * (width - wide)))
        ink, opacity = values[:-1], values[-1]
        canvas[:, *mark.place] = torch.lerp(1 - ink, ink, opacity.mul(2).clamp_max(1))
        windows[mark.place] = torch.maximum(windows[mark.place], opacity)
        marks.append(mark)
    patch = Patch(canvas, windows, draws.grey)
    patch.marks = tuple(marks)
    return patch
