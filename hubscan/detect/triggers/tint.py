"""Colour filters."""

import torch
from torch import Tensor

from hubscan.detect.triggers.base import Draws, FewValues, Trigger

SIZE = 0.18


class Tint(FewValues):
    """Each channel has a value for its tone curve, gain, lift and saturation."""

    family = "tint"

    def apply(self, images: Tensor) -> Tensor:
        curve, gain, lift, saturation = self._tied(self.values).T[..., None, None]
        mixed = torch.lerp(images.mean(1, keepdim=True), images, 1 + 1.5 * saturation.mean())
        toned = mixed.clamp(1e-3, 1) ** (1.3 * curve).exp() * (0.4 * gain).exp()
        return (toned + 0.3 * lift * (1 - toned)).clamp(0, 1)


def probes(draws: Draws, count: int) -> list[Trigger]:
    return [Tint(draws.normal(draws.shape[0], 4), SIZE, draws.grey) for _ in range(count)]
