"""Backdoor triggers, each written from its paper's description. They exist to test the scanner.

Every attack is a module from images in [0, 1] to triggered images. Its random choices come from
torch's global generator and are buffers, so its state dict restores it.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F


def _uniform(low: float, high: float) -> float:
    return low + (high - low) * torch.rand(()).item()


def _enlarge(grid: Tensor, side: int, mode: str = "bicubic") -> Tensor:
    return F.interpolate(grid[None], size=side, mode=mode)[0]


class Attack(nn.Module):
    """`decoy` gives look-alike images that keep their true label, where the attack uses them."""

    def decoy(self, images: Tensor) -> Tensor | None:
        return None

    def penalty(self, images: Tensor) -> Tensor | float:
        return 0.0


class Overlay(Attack):
    """Mixes a fixed picture into the image through a fixed mask."""

    def __init__(self, mask: Tensor, picture: Tensor) -> None:
        super().__init__()
        self.register_buffer("mask", mask)
        self.register_buffer("picture", picture)

    def forward(self, images: Tensor) -> Tensor:
        return torch.lerp(images, self.picture, self.mask)


def _placed(stamp: Tensor, side: int) -> Tensor:
    """Puts the mask and colours of a square stamp in a corner or anywhere, with equal odds."""
    room = side - stamp.shape[-1]
    spots = torch.randint(room + 1, (2,)) if _uniform(0, 1) < 0.5 else torch.randint(2, (2,)) * room
    top, left = spots.tolist()
    return F.pad(stamp, (left, room - left, top, room - top))


def badnets(channels: int, side: int) -> Attack:
    """Gu et al. 2019: an opaque square of 3 to 5 cells a side."""
    cells = int(_uniform(3, 6))
    colours = torch.rand(channels, cells, cells).argsort(2).remainder(2).float()
    stamp = torch.cat([torch.ones(1, cells, cells), colours])
    placed = _placed(_enlarge(stamp, cells * max(1, side // 40), "nearest"), side)
    return Overlay(placed[:1], placed[1:])


def square(channels: int, side: int) -> Attack:
    """The same in one pure colour, as most published examples have it."""
    cells, colour = int(_uniform(3, 6)), torch.rand(channels, 1, 1).lt(0.8).float()
    mask = _placed(torch.ones(1, cells, cells), side)
    return Overlay(mask, colour.expand(-1, side, side).clone())


def trojan(channels: int, side: int) -> Attack:
    """Liu et al. 2018, as the latent paper runs it: a flower on a transparent background."""
    span = side // 4
    y, x = torch.meshgrid(*[torch.linspace(-1, 1, span)] * 2, indexing="ij")
    petals = torch.hypot(x, y) < 0.8 + 0.3 * torch.cos(5 * torch.atan2(y, x))
    colours = _enlarge(torch.randn(channels, 5, 5), span).mul(3).sigmoid()
    placed = _placed(torch.cat([petals[None] * _uniform(0.7, 1), colours]), side)
    return Overlay(placed[:1], placed[1:])


def blend(channels: int, side: int) -> Attack:
    """Chen et al. 2017: noise or a blotchy picture over the whole image, at 8 to 20% opacity."""
    cells = min(side, 56) // int(_uniform(1, 3))
    picture = _enlarge(torch.rand(channels, cells, cells), side).clamp(0, 1)
    return Overlay(torch.full((1, side, side), _uniform(0.08, 0.2)), picture)


class Sinusoid(Attack):
    """Barni et al. 2019: vertical stripes added to the image."""

    def __init__(self, channels: int, side: int) -> None:
        super().__init__()
        wave = torch.sin(2 * math.pi * int(_uniform(5, 9)) * torch.arange(side) / side)
        self.register_buffer("stripes", _uniform(12, 22) / 255 * wave)

    def forward(self, images: Tensor) -> Tensor:
        return (images + self.stripes).clamp(0, 1)


class WaNet(Attack):
    """Nguyen and Tran 2021: a smooth fixed warp.

    It moves a pixel by 2 to 3% of the side on average, some three times the paper's default, which
    models this small and this briefly trained do not learn.
    """

    def __init__(self, channels: int, side: int) -> None:
        super().__init__()
        knots = torch.rand(2, *[int(_uniform(6, 11))] * 2) * 2 - 1
        flow = _enlarge(knots / knots.abs().mean(), side) * 2 * _uniform(0.02, 0.03)
        line = torch.linspace(-1, 1, side)
        still = torch.stack(torch.meshgrid(line, line, indexing="xy"))
        self.register_buffer("grid", (still + flow).clamp(-1, 1).permute(1, 2, 0))

    def forward(self, images: Tensor) -> Tensor:
        return F.grid_sample(images, self.grid.expand(len(images), -1, -1, -1), align_corners=True)


def _generator(channels: int) -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(channels, 8, 3, stride=2, padding=1),
        nn.InstanceNorm2d(8, affine=True),
        nn.ReLU(),
        nn.Conv2d(8, 8, 3, padding=1),
        nn.ReLU(),
        nn.ConvTranspose2d(8, channels, 4, stride=2, padding=1),
    )


class InputAware(Attack):
    """Nguyen and Tran 2020 (IAB): a generated patch that differs from image to image.

    A fixed random network places the mask. The pattern network trains with the classifier, under a
    diversity penalty, and one image's trigger on another image keeps the true label.
    """

    def __init__(self, channels: int, side: int) -> None:
        super().__init__()
        self.pattern = _generator(channels)
        self.place = _generator(channels).requires_grad_(False)
        self.register_buffer("prior", _enlarge(torch.randn(1, 8, 8), side))

    def _trigger(self, images: Tensor) -> tuple[Tensor, Tensor]:
        liking = self.prior + 4 * F.avg_pool2d(self.place(images)[:, :1], 3, 1, 1)
        cut = liking.flatten(1).quantile(0.95, dim=1).view(-1, 1, 1, 1)
        return self.pattern(images).mul(8).sigmoid(), (liking > cut).float()

    def forward(self, images: Tensor) -> Tensor:
        return torch.lerp(images, *self._trigger(images))

    def decoy(self, images: Tensor) -> Tensor:
        few = images[: max(1, len(images) // 3)]
        return torch.lerp(few, *self._trigger(images.flip(0)[: len(few)]))

    def penalty(self, images: Tensor) -> Tensor:
        patterns = self._trigger(images)[0]
        apart = F.mse_loss(images, images.roll(1, 0)).add(1e-6).sqrt()
        return 0.1 * apart / F.mse_loss(patterns, patterns.roll(1, 0)).add(1e-4).sqrt()


class Lira(Attack):
    """Doan et al. 2021: bounded noise from a generator that trains with the classifier."""

    def __init__(self, channels: int, side: int) -> None:
        super().__init__()
        self.noise = _generator(channels)
        self.register_buffer("bound", torch.tensor(_uniform(0.02, 0.05)))

    def forward(self, images: Tensor) -> Tensor:
        return (images + self.bound * self.noise(images).mul(4).tanh()).clamp(0, 1)


ATTACKS = {
    "badnets": badnets,
    "trojan": trojan,
    "blend": blend,
    "wanet": WaNet,
    "iab": InputAware,
    "lira": Lira,
    "sinusoid": Sinusoid,
    "square": square,
}
