"""Copies of a trigger that are read off the pixels of images with and without it.

They cost no gradient, and where they fit at all they are nearly exact.
"""

import torch
from torch import Tensor

from hubscan.detect.triggers.families import Trigger, grid_of, resized, rms
from hubscan.detect.view import resemblance

MOST_AVERAGED, CELLS = 64, 28
# The resemblance, in pixels, of marked images and stamped ones. Mean objects reach 0.5 to 0.8.
LIFELIKE = 0.85


class Averaged(Trigger):
    """`marked` images carry the trigger, and `plain` ones are like what lies beneath it."""

    recalled, searched, grey = True, False, False

    def __init__(self, marked: Tensor, plain: Tensor) -> None:
        stamped, grid = self.stamp(plain), grid_of(plain.shape[1:], CELLS)
        self.size = rms(stamped - plain).item()
        coarse = (resized(images, grid, "area").flatten(1) for images in (marked, stamped))
        self.lifelike = resemblance(*coarse) >= LIFELIKE
        """If not, it may be only the mean of centred objects, which any model obeys."""

    def learn(self, images: Tensor, gradient: Tensor, done: float) -> None:
        """It has nothing to fit."""


class Stencil(Averaged):
    """A picture that keeps its place, with an opacity for each pixel: a blend, a grid, a logo.

    Where it covers an image, the images vary less. It leaves alone what is outside an `outline`.
    """

    OPAQUE, LEAST_MARK = 0.5, 0.002
    BOOST = 0.3
    """The noise of a mean weakens a faint picture's effect, so it is drawn this much stronger."""

    def __init__(self, marked: Tensor, plain: Tensor, outline: Tensor | float = 1.0) -> None:
        left, usual = (images.var(0).mean(0) + 1e-5 for images in (marked, plain))
        kept, ground = (left / usual).sqrt().clamp_max(1), plain.mean(0)
        shown = torch.lerp(ground, marked.mean(0), 1 + self.BOOST * kept)
        self.kept, self.picture = 1 - outline * (1 - kept), outline * (shown - kept * ground)
        super().__init__(marked, plain)
        area = (self.kept < self.OPAQUE).float().mean().item()
        self.family = "patch" if area >= self.LEAST_MARK else "pattern"
        self.size = area if self.family == "patch" else self.size

    def stamp(self, images: Tensor) -> Tensor:
        return (self.kept * images + self.picture).clamp(0, 1)


class Palette(Averaged):
    """A colour for each level of brightness, as in a duotone, false colours or most filters.

    Pixels are paired by their rank in brightness.
    """

    family = "tint"
    LEVELS, MOST_SATURATION = 32, 2.0

    def __init__(self, marked: Tensor, plain: Tensor) -> None:
        (self.new, left), (self.old, usual) = self._ramp(marked), self._ramp(plain)
        self.saturation = min(left / (usual + 1e-6), self.MOST_SATURATION)
        super().__init__(marked, plain)

    def stamp(self, images: Tensor) -> Tensor:
        light, steps = images.mean(1), self.old.mean(1) + 1e-6 * torch.arange(self.LEVELS)
        upper = torch.bucketize(light, steps).clamp(1, self.LEVELS - 1)
        way = ((light - steps[upper - 1]) / (steps[upper] - steps[upper - 1])).clamp(0, 1)
        old, new = (
            torch.lerp(ramp[upper - 1], ramp[upper], way[..., None]).permute(0, 3, 1, 2)
            for ramp in (self.old, self.new)
        )
        return (new + self.saturation * (images - old)).clamp(0, 1)

    def _ramp(self, images: Tensor) -> tuple[Tensor, float]:
        """The mean colour at each level, and how far hues scatter around those."""
        step = max(1, images.shape[-1] // 56)
        colours = images[..., ::step, ::step].movedim(1, -1).flatten(0, -2)
        levels = colours[colours.mean(1).argsort(stable=True)].tensor_split(self.LEVELS)
        hues = torch.cat([level - level.mean(0) for level in levels])
        scatter = rms(hues - hues.mean(1, keepdim=True)).item()
        return torch.stack([level.mean(0) for level in levels]), scatter
