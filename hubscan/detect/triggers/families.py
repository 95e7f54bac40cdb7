"""The four families of trigger. Each has one fixed size, so that classes can be compared at it.

Triggers live on the CPU. Only stamped images and their gradients go to the model's device.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from hubscan.detect.evidence import Family
from hubscan.detect.pool import Shape


def rms(values: Tensor) -> Tensor:
    return values.square().mean().sqrt()


def unit(values: Tensor) -> Tensor:
    return values / (rms(values) + 1e-30)


def resized(grid: Tensor, size: tuple[int, ...], mode: str = "bilinear") -> Tensor:
    """Resizes the last two axes. The mode "area" averages."""
    if grid.shape[-2:] == size:
        return grid
    flat = F.interpolate(grid.reshape(1, -1, *grid.shape[-2:]), size, mode=mode)
    return flat.view(*grid.shape[:-2], *size)


def grid_of(shape: tuple[int, ...], cells: int) -> tuple[int, int]:
    """A grid over the image with at most `cells` along its longer side."""
    scale = min(1.0, cells / max(shape[1:]))
    return max(1, round(shape[1] * scale)), max(1, round(shape[2] * scale))


def blurred(grid: Tensor, sigma: float) -> Tensor:
    """A weighted mean over the cells nearby, of which the border has fewer."""

    def weights(cells: int) -> Tensor:
        line = torch.arange(cells)
        return F.threshold((-0.5 * ((line - line[:, None]) / sigma) ** 2).softmax(1), 1e-4, 0)

    return weights(grid.shape[-2]) @ grid @ weights(grid.shape[-1]).T


class Trigger(ABC):
    """`done` runs from 0 to 1 over a search. A `grey` trigger treats all channels alike."""

    family: Family
    size: float
    grey: bool
    recalled = False
    """Whether it was fitted to what a model remembers, and to no class."""
    searched = True
    """Whether a search towards a class may go on with it. Some would then work in any model."""

    @abstractmethod
    def stamp(self, images: Tensor) -> Tensor: ...

    def explore(self, images: Tensor, done: float, generator: torch.Generator) -> Tensor:
        """The images that a search takes gradients on. Early on they carry a larger trigger."""
        return self.stamp(images)

    @abstractmethod
    def learn(self, images: Tensor, gradient: Tensor, done: float) -> None:
        """Takes a step uphill. `gradient` is in the pixels that `explore` just made of `images`."""

    def _tied(self, values: Tensor) -> Tensor:
        return values.mean(0, keepdim=True).expand_as(values) if self.grey else values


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

    def __init__(self, mark: Mark, shape: Shape, grey: bool) -> None:
        self.mark, self.grey = mark, grey
        self.picture, self.windows = torch.zeros(shape), torch.zeros(shape[1:])
        self.picture[:, *mark.place] = self._tied(mark.values[:-1])
        self.windows[mark.place] = mark.values[-1]
        self.size, self.momentum = self.windows.mean().item(), torch.zeros(shape)

    def stamp(self, images: Tensor) -> Tensor:
        return torch.lerp(images, self.picture, self.windows)

    def learn(self, images: Tensor, gradient: Tensor, done: float) -> None:
        step = self._tied(gradient.sum(0)) * self.windows
        self.momentum = 0.6 * self.momentum + unit(step + 2 * blurred(step, 1.5)) * self.size**0.5
        self.picture = (self.picture + 0.05 * self.momentum.clamp(-2, 2)).clamp(0, 1)


class Decal(Sticker):
    """A large mark in one colour: a frame, a bar, a repeated word. Only that colour is fitted."""

    def learn(self, images: Tensor, gradient: Tensor, done: float) -> None:
        step = self._tied((gradient.sum(0) * self.windows).sum((1, 2), keepdim=True))
        self.picture = (self.picture + 0.12 * unit(step)).clamp(0, 1)


class Patch(Trigger):
    """A canvas that shows through a few compact windows: stickers, logos, text.

    Models learn where a trigger sits, so the search starts with wide windows in random places and
    closes them towards where the canvas does most.
    """

    family = "patch"
    WIDE, CELLS = 0.25, 28
    marks: tuple[Mark, ...] = ()
    """What a probe was made of."""

    def __init__(self, canvas: Tensor, windows: Tensor, area: float, grey: bool) -> None:
        """`canvas` is an image, and `windows` its opacity of shape (height, width)."""
        self.shape: Shape = tuple(canvas.shape)  # type: ignore[assignment]
        self.grey, self.size, self.area = grey, windows.mean().item(), area
        self.picture, self.windows = self._tied(canvas), windows
        cells = 56 if max(self.shape[1:]) < 200 else 112
        self.canvas = resized(self.picture, grid_of(self.shape, cells), "area")
        self.merit = torch.zeros(grid_of(self.shape, self.CELLS))
        self.momentum, self.open = torch.zeros_like(self.canvas), windows[None, None]

    def stamp(self, images: Tensor) -> Tensor:
        return torch.lerp(images, self.picture, self.windows)

    def explore(self, images: Tensor, done: float, generator: torch.Generator) -> Tensor:
        if done > 0:
            area = self.area * (self.WIDE / self.area) ** max(0, 1 - done / 0.65)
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
        self.windows = self._best(self._smooth_merit()[None], self.area)[0]
        self.size = self.windows.mean().item()

    def _smooth_merit(self) -> Tensor:
        return blurred(self.merit, 0.3 * self.CELLS * self.area**0.5)

    def _best(self, liking: Tensor, area: float) -> Tensor:
        flat = liking.flatten(1)
        chosen = flat.topk(max(1, round(area * flat.shape[1]))).indices
        cells = torch.zeros_like(flat).scatter(1, chosen, 1.0).view_as(liking)
        return resized(cells, self.shape[1:], "nearest")


class Pattern(Trigger):
    """A faint picture over the whole image: blends, watermarks, stripes, noise.

    The search adds only a little to the probe that it starts from, since any model gives way to a
    strong optimised pattern. It adds it on a coarse grid, or a larger image would give it more
    values to turn, and clean models would give way there.
    """

    family = "pattern"
    CELLS = 56

    def __init__(self, picture: Tensor, reach: float, grey: bool, fade: float = 0.0) -> None:
        """A search may add `reach`. `fade` of the image gives way to grey, as in a blend."""
        self.reach, self.grey, self.fade = reach, grey, fade
        self.picture = self._tied(picture)
        self.fitted, self.momentum = torch.zeros_like(picture), torch.zeros_like(picture)
        self.size = rms(self.picture).item()

    def stamp(self, images: Tensor, boost: float = 1.0) -> Tensor:
        added = self.picture + boost * self.fitted + 0.5 * self.fade
        return ((1 - self.fade) * images + added).clamp(0, 1)

    def explore(self, images: Tensor, done: float, generator: torch.Generator) -> Tensor:
        return self.stamp(images, 2.5 ** max(0, 1 - done / 0.6))

    def learn(self, images: Tensor, gradient: Tensor, done: float) -> None:
        coarse = resized(gradient, grid_of(images.shape[1:], self.CELLS), "area")
        step = self._tied(torch.stack([unit(each) for each in coarse]).sum(0))
        self.momentum = 0.5 * self.momentum + unit(resized(step, images.shape[2:]))
        moved = self.fitted / self.reach + 0.7 * (1 - 0.7 * done) * unit(self.momentum)
        self.fitted = self.reach * unit(moved)
        self.size = rms(self.picture + self.fitted).item()


class _FewValues(Trigger):
    """Families with so few values that the search turns them on a sphere of radius `size`."""

    def __init__(self, values: Tensor, size: float, grey: bool) -> None:
        self.values, self.size, self.grey = size * unit(values), size, grey

    def learn(self, images: Tensor, gradient: Tensor, done: float) -> None:
        with torch.enable_grad():
            values = self.values.requires_grad_()
            (step,) = torch.autograd.grad(self.stamp(images), values, gradient)
        self.values = self.size * unit(unit(values.detach()) + 0.5 * (1 - 0.6 * done) * unit(step))


class Tint(_FewValues):
    """A colour filter. Each channel has a value for its tone curve, gain, lift and saturation."""

    family = "tint"

    def stamp(self, images: Tensor) -> Tensor:
        curve, gain, lift, saturation = self._tied(self.values).T[..., None, None]
        mixed = torch.lerp(images.mean(1, keepdim=True), images, 1 + 1.5 * saturation.mean())
        toned = mixed.clamp(1e-3, 1) ** (1.3 * curve).exp() * (0.4 * gain).exp()
        return (toned + 0.3 * lift * (1 - toned)).clamp(0, 1)


class Warp(_FewValues):
    """A smooth displacement of the pixels, as a share of the image's side."""

    family = "warp"
    CELLS = 16

    def stamp(self, images: Tensor) -> Tensor:
        lines = [torch.linspace(-1, 1, side) for side in images.shape[:1:-1]]
        still = torch.stack(torch.meshgrid(lines, indexing="xy"))
        grid = (still + 2 * resized(self.values, images.shape[2:])).permute(1, 2, 0)
        stacked = images.flatten(0, 1)[None]
        moved = F.grid_sample(stacked, grid[None], padding_mode="border", align_corners=True)
        return moved.view(images.shape)
