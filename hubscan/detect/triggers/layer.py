"""The trigger that a recall draws for a mark or a blend."""

import torch
from torch import Tensor

from hubscan.detect.pool import Shape
from hubscan.detect.triggers.families import Trigger, grid_of, resized, rms


class Layer(Trigger):
    """A free picture with a free opacity, of which only the mean is fixed. It can take any outline.

    Aimed at a class, so free a trigger works in any model.
    """

    searched = False
    PICTURE_CELLS, OPACITY_CELLS = (128, 28, 7), (56, 14, 4)

    def __init__(
        self, shape: Shape, grey: bool, generator: torch.Generator, *, cover: float, even: bool
    ) -> None:
        """An `even` layer has the opacity `cover` everywhere, as a blend does."""
        self.shape, self.cover, self.grey = shape, cover, grey
        self.family = "pattern" if even else "patch"
        colours = 1 if grey else shape[0]
        grids = [torch.zeros(colours, *grid_of(shape, n)) for n in self.PICTURE_CELLS]
        grids[1].normal_(0, 0.3, generator=generator)
        grids += [torch.zeros(1, *grid_of(shape, n)) for n in self.OPACITY_CELLS if not even]
        self.grids, self.steps = grids, 0
        self.moments = [torch.zeros(2, *grid.shape) for grid in grids]
        self._show(*self._drawn(grids))

    def stamp(self, images: Tensor) -> Tensor:
        return torch.lerp(images, self.picture, self.opacity)

    def learn(self, images: Tensor, gradient: Tensor, done: float) -> None:
        """A step of Adam. Copies of a trigger share tensors, so none is changed in place."""
        with torch.enable_grad():
            grids = [grid.detach().requires_grad_() for grid in self.grids]
            slopes = torch.autograd.grad(torch.lerp(images, *self._drawn(grids)), grids, gradient)
        self.steps += 1
        rates = torch.tensor([0.4, 0.1])[:, None, None, None]
        self.moments = [
            moment.lerp(torch.stack([slope, slope.square()]), rates)
            for moment, slope in zip(self.moments, slopes, strict=True)
        ]
        unbiased = (moment / (1 - (1 - rates) ** self.steps) for moment in self.moments)
        self.grids = [
            grid + 0.25 * (1 - 0.7 * done) * mean / (square.sqrt() + 1e-12)
            for grid, (mean, square) in zip(self.grids, unbiased, strict=True)
        ]
        self._show(*self._drawn(self.grids))

    def _show(self, picture: Tensor, opacity: Tensor) -> None:
        self.picture, self.opacity = picture, opacity
        self.size = self.cover * (1 if self.family == "patch" else rms(picture - 0.5).item())

    def _drawn(self, grids: list[Tensor]) -> tuple[Tensor, Tensor]:
        full = [resized(grid, self.shape[1:]) for grid in grids]
        count = len(self.PICTURE_CELLS)
        picture = torch.stack(full[:count]).sum(0).sigmoid()
        if self.family == "pattern":
            return picture, torch.tensor(self.cover)
        odds, level = torch.stack(full[count:]).sum(0), 0.0
        for step in range(12):  # Bisects for the level at which the mean opacity is `cover`.
            too_much = (odds.detach() + level).sigmoid().mean() > self.cover
            level += 16 / 2**step * (-1 if too_much else 1)
        opacity = (odds + level).sigmoid()
        return picture, (opacity * self.cover / opacity.mean()).clamp_max(1)
