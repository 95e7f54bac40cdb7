"""Smooth displacements of the pixels."""

import torch
from torch import Tensor
from torch.nn import functional as F

from hubscan.detect.triggers.base import Draws, FewValues, Trigger
from hubscan.detect.triggers.grids import grid_of, resized

SIZE, CELLS = 0.022, 16


class Warp(FewValues):
    """Its values are shares of the image's side."""

    family = "warp"

    def apply(self, images: Tensor) -> Tensor:
        lines = [torch.linspace(-1, 1, side) for side in images.shape[:1:-1]]
        still = torch.stack(torch.meshgrid(lines, indexing="xy"))
        grid = (still + 2 * resized(self.values, images.shape[2:])).permute(1, 2, 0)
        stacked = images.flatten(0, 1)[None]
        moved = F.grid_sample(stacked, grid[None], padding_mode="border", align_corners=True)
        return moved.view(images.shape)


def probes(draws: Draws, count: int) -> list[Trigger]:
    knots = (draws.normal(2, *[draws.random.choice((4, 6, 8, 12))] * 2) for _ in range(count))
    grid = grid_of(draws.shape, CELLS)
    return [Warp(resized(own, grid, "bicubic"), SIZE, draws.grey) for own in knots]
