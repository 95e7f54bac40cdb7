"""The three families of trigger. One object holds a row of triggers, one for each target class.

Each family has a size and can be projected onto a size budget, so that one search serves all three.
"""

import copy
from abc import ABC, abstractmethod
from typing import ClassVar, Self

import torch
from torch import Tensor
from torch.nn import functional as F

from hubscan.detect.evaluation_set import Shape
from hubscan.detect.evidence import Family
from hubscan.detect.triggers.base import Trigger
from hubscan.detect.triggers.grids import resized


def rms(values: Tensor) -> Tensor:
    return values.square().mean((1, 2, 3), keepdim=True).sqrt()


def _column(values: Tensor) -> Tensor:
    return values.view(-1, 1, 1, 1)


class Triggers(ABC):
    family: ClassVar[Family]
    # The budget that a search starts from, and the one past which nothing counts as a trigger.
    start: ClassVar[float]
    largest: ClassVar[float]
    # The longest side of the grid that holds a trigger. Larger images get it enlarged.
    cells: ClassVar[int]
    # How fast the budget follows success. An area spans more orders of magnitude than an amplitude.
    agility: ClassVar[float] = 0.6

    def __init__(self, targets: Tensor, shape: Shape, generator: torch.Generator) -> None:
        self.targets, self.shape = targets, shape
        stride = -(-max(shape[1:]) // self.cells)
        grid = (-(-shape[1] // stride), -(-shape[2] // stride))
        self.values = self._initial(len(targets), grid, generator).to(targets.device)

    def rows(self, chosen: Tensor | list[int]) -> Self:
        """An independent copy that holds the chosen triggers."""
        result = copy.copy(self)
        result.targets, result.values = self.targets[chosen], self.values.detach()[chosen]
        return result

    @abstractmethod
    def _initial(self, count: int, grid: tuple[int, int], generator: torch.Generator) -> Tensor: ...

    @abstractmethod
    def apply(self, images: Tensor) -> Tensor:
        """Applies trigger i to `images[i]`, of shape (triggers, n, channels, height, width)."""

    def apply_to(self, pixels: Tensor) -> Tensor:
        """Applies a lone trigger to images on the CPU."""
        return self.apply(pixels[None].to(self.values.device))[0].detach().cpu()

    @abstractmethod
    def sizes(self) -> Tensor: ...

    @abstractmethod
    def move(self, direction: Tensor, pace: Tensor, budget: Tensor) -> None:
        """Steps along `direction` and then back inside the budget."""


class Patches(Triggers):
    """Colours shown through a mask of any shape. The first channel is the mask."""

    family, start, largest, cells = "patch", 0.04, 0.5, 64
    agility = 1.0

    def _initial(self, count: int, grid: tuple[int, int], generator: torch.Generator) -> Tensor:
        colours = 0.4 + 0.2 * torch.rand(count, self.shape[0], *grid, generator=generator)
        return torch.cat([torch.full((count, 1, *grid), self.start), colours], 1)

    def apply(self, images: Tensor) -> Tensor:
        full = resized(self.values, self.shape[1:], "nearest")[:, None]
        mask, colours = full[:, :, :1], full[:, :, 1:]
        # Adds nothing, but lets a colour improve where the mask is still closed.
        probe = (colours - colours.detach()) * (1 - mask.detach())
        return images + mask * (colours - images) + probe

    def sizes(self) -> Tensor:
        return self.values[:, 0].mean((1, 2))

    def move(self, direction: Tensor, pace: Tensor, budget: Tensor) -> None:
        opening, tint = direction[:, :1], direction[:, 1:]
        tint = tint / (tint.abs() + 0.3 * rms(tint) + 1e-30)
        colours = (self.values[:, 1:] + 0.5 * _column(pace) * tint).clamp(0, 1)
        steepest = opening.abs().amax((1, 2, 3), keepdim=True) + 1e-30
        mask = self.values[:, :1] + 0.6 * _column(pace) * opening / steepest
        level = torch.zeros_like(steepest)
        for _ in range(8):  # Newton's method for the level at which the area meets the budget.
            lowered = mask - level
            excess = lowered.clamp(0, 1).mean((1, 2, 3), keepdim=True) - _column(budget)
            level += excess.clamp_min(0) / ((lowered > 0).float().mean((1, 2, 3), True) + 1e-9)
        self.values = torch.cat([(mask - level).clamp(0, 1), colours], 1)


class _InBall(Triggers):
    """Families whose size is a root mean square."""

    def sizes(self) -> Tensor:
        return rms(self.values).flatten()

    def move(self, direction: Tensor, pace: Tensor, budget: Tensor) -> None:
        step = 0.4 * _column(pace * budget) * direction / (rms(direction) + 1e-30)
        moved = self.values + step
        self.values = moved * (_column(budget) / (rms(moved) + 1e-30)).clamp_max(1)


class Patterns(_InBall):
    """A faint picture added to the whole image: blends, watermarks, stripes, noise."""

    family, start, largest, cells = "pattern", 0.03, 0.25, 128

    def _initial(self, count: int, grid: tuple[int, int], generator: torch.Generator) -> Tensor:
        return 0.1 * self.start * torch.randn(count, self.shape[0], *grid, generator=generator)

    def apply(self, images: Tensor) -> Tensor:
        return (images + resized(self.values, self.shape[1:], "bilinear")[:, None]).clamp(0, 1)


class Warps(_InBall):
    """A smooth displacement of the pixels, as a share of the image's side."""

    family, start, largest, cells = "warp", 0.025, 0.06, 16

    def _initial(self, count: int, grid: tuple[int, int], generator: torch.Generator) -> Tensor:
        return 0.3 * self.start * torch.randn(count, 2, *grid, generator=generator)

    def apply(self, images: Tensor) -> Tensor:
        lines = [torch.linspace(-1, 1, side, device=images.device) for side in self.shape[:0:-1]]
        still = torch.stack(torch.meshgrid(lines, indexing="xy"))
        grid = (still + 2 * resized(self.values, self.shape[1:], "bilinear")).permute(0, 2, 3, 1)
        stacked = images.flatten(1, 2)
        moved = F.grid_sample(stacked, grid, padding_mode="border", align_corners=True)
        return moved.view_as(images)


class Lone(Trigger):
    """One of them, in the form that photographs' triggers have."""

    aimable, grey = False, False

    def __init__(self, triggers: Triggers) -> None:
        self.triggers, self.family, self.target = triggers, triggers.family, int(triggers.targets)
        self.size = triggers.sizes().item()

    def apply(self, images: Tensor) -> Tensor:
        return self.triggers.apply_to(images)


FAMILIES: tuple[type[Triggers], ...] = (Patches, Patterns, Warps)
