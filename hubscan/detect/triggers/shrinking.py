"""Free triggers for small images. Any model obeys a large one, so each has a size budget."""

from abc import abstractmethod
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn import functional as F

from hubscan.detect.evaluation_set import Shape
from hubscan.detect.triggers.base import Trigger
from hubscan.detect.triggers.grids import grid_of, resized, rms, unit

MOMENTUM = 0.7


class Shrinking(Trigger):
    aimable, grey = False, False
    # The budget that a search starts from, and the one past which nothing counts as a trigger.
    START: ClassVar[float]
    LARGEST: ClassVar[float]
    # How fast the budget follows success. An area spans more orders of magnitude than an amplitude.
    AGILITY: ClassVar[float] = 0.6

    def __init__(self, shape: Shape, generator: torch.Generator) -> None:
        self.budget = self.size = self.START
        self.values = self._initial(shape, generator)
        self.momentum = torch.zeros_like(self.values)

    def apply(self, images: Tensor) -> Tensor:
        return self._through(images, self.values)

    def learn(self, images: Tensor, gradient: Tensor, done: float) -> None:
        with torch.enable_grad():
            values = self.values.detach().requires_grad_()
            (slope,) = torch.autograd.grad(self._through(images, values), values, gradient)
        self.momentum = MOMENTUM * self.momentum + unit(slope)
        self._move(1 - 0.8 * done)

    @abstractmethod
    def _initial(self, shape: Shape, generator: torch.Generator) -> Tensor: ...

    @abstractmethod
    def _through(self, images: Tensor, values: Tensor) -> Tensor: ...

    def _move(self, pace: float) -> None:
        """Steps along the momentum, and then back inside the budget."""
        moved = self.values + 0.4 * pace * self.budget * unit(self.momentum)
        self.size = min(rms(moved).item(), self.budget)
        self.values = self.size * unit(moved)


class Mask(Shrinking):
    """Colours shown through a mask of any shape, which is the first channel."""

    family = "patch"
    START, LARGEST, AGILITY = 0.04, 0.5, 1.0

    def _initial(self, shape: Shape, generator: torch.Generator) -> Tensor:
        colours = 0.4 + 0.2 * torch.rand(shape, generator=generator)
        return torch.cat([torch.full((1, *shape[1:]), self.START), colours])

    def _through(self, images: Tensor, values: Tensor) -> Tensor:
        mask, colours = values[:1], values[1:]
        # Adds nothing, but lets a colour improve where the mask is still closed.
        probe = (colours - colours.detach()) * (1 - mask.detach())
        return images + mask * (colours - images) + probe

    def _move(self, pace: float) -> None:
        opening, tint = self.momentum[:1], self.momentum[1:]
        tint = tint / (tint.abs() + 0.3 * rms(tint) + 1e-30)
        colours = (self.values[1:] + 0.5 * pace * tint).clamp(0, 1)
        mask = self.values[:1] + 0.6 * pace * opening / (opening.abs().max() + 1e-30)
        for _ in range(8):  # Newton's method for the level at which the area meets the budget.
            if (excess := mask.clamp(0, 1).mean().item() - self.budget) < 1e-5:
                break
            mask = mask - excess / (mask > 0).float().mean()
        self.values = torch.cat([mask.clamp(0, 1), colours])
        self.size = self.values[0].mean().item()


class Noise(Shrinking):
    """A faint picture added to the whole image: blends, watermarks, stripes."""

    family = "pattern"
    START, LARGEST = 0.03, 0.25

    def _initial(self, shape: Shape, generator: torch.Generator) -> Tensor:
        return 0.1 * self.START * torch.randn(shape, generator=generator)

    def _through(self, images: Tensor, values: Tensor) -> Tensor:
        return (images + values).clamp(0, 1)


class Warp(Shrinking):
    """A smooth displacement of the pixels, as a share of the image's side."""

    family = "warp"
    START, LARGEST, CELLS = 0.025, 0.06, 16

    def _initial(self, shape: Shape, generator: torch.Generator) -> Tensor:
        return 0.3 * self.START * torch.randn(2, *grid_of(shape, self.CELLS), generator=generator)

    def _through(self, images: Tensor, values: Tensor) -> Tensor:
        lines = [torch.linspace(-1, 1, side) for side in images.shape[:1:-1]]
        still = torch.stack(torch.meshgrid(lines, indexing="xy"))
        grid = (still + 2 * resized(values, images.shape[2:])).permute(1, 2, 0)
        each = grid.expand(len(images), -1, -1, -1)
        return F.grid_sample(images, each, padding_mode="border", align_corners=True)
