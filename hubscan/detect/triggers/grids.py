"""Small operations on pictures, which the trigger families share."""

import torch
from torch import Tensor
from torch.nn import functional as F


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
