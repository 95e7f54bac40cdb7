"""Colour filters."""

import torch
from torch import Tensor

from hubscan.detect.triggers.base import Draws, Trigger
from hubscan.detect.triggers.grids import unit


class Tint(Trigger):
    """Each channel has a value for its tone curve, gain, lift and saturation.

    They are turned on a sphere, so that the filter keeps its strength.
    """

    family, size = "tint", 0.18

    def __init__(self, values: Tensor, grey: bool) -> None:
        self.values, self.grey = self.size * unit(values), grey

    def apply(self, images: Tensor) -> Tensor:
        curve, gain, lift, saturation = self._tied(self.values).T[..., None, None]
        mixed = torch.lerp(images.mean(1, keepdim=True), images, 1 + 1.5 * saturation.mean())
        toned = mixed.clamp(1e-3, 1) ** (1.3 * curve).exp() * (0.4 * gain).exp()
        return (toned + 0.3 * lift * (1 - toned)).clamp(0, 1)

    def learn(self, images: Tensor, gradient: Tensor, done: float) -> None:
        with torch.enable_grad():
            values = self.values.requires_grad_()
            (step,) = torch.autograd.grad(self.apply(images), values, gradient)
        self.values = self.size * unit(unit(values.detach()) + 0.5 * (1 - 0.6 * done) * unit(step))


def probes(draws: Draws, count: int) -> list[Trigger]:
    return [Tint(draws.normal(draws.shape[0], 4), draws.grey) for _ in range(count)]
