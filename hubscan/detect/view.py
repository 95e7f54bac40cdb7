"""How alike the images of a sample are, to one model."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional as F

NEIGHBOURS, RIDGE = 8, 1.0


@dataclass(frozen=True, eq=False)
class View:
    """One model's features of a sample of images, or with a `scale` its gauges' readings."""

    features: Tensor
    scale: Tensor | None = None
    ridge: float = RIDGE

    def directions(self, features: Tensor) -> Tensor:
        centred = features - self.features.mean(0)
        return F.normalize(centred if self.scale is None else centred * self.scale)

    @cached_property
    def own(self) -> Tensor:
        return self.directions(self.features)

    @cached_property
    def inverse(self) -> Tensor:
        """Of the kernel of a ridge regression on these images."""
        kernel = (self.own @ self.own.T + 1).double()
        return torch.linalg.inv(kernel + self.ridge * torch.eye(len(kernel))).float()

    def scores(self, wanted: Tensor) -> Tensor:
        """What a ridge regression on the other images gives each one."""
        return wanted.float() - self.inverse @ wanted.float() / self.inverse.diagonal()

    def cohesion(self, members: Tensor) -> float:
        """The mean cosine between two of these images."""
        count = int(members.sum())
        return (self.own[members].sum(0).square().sum().item() - count) / (count * (count - 1))

    def belonging(self, features: Tensor, inside: Tensor, hidden: Tensor) -> Tensor:
        """The share of each image's neighbours that are `inside`, other than itself or `hidden`."""
        cosines = self.directions(features) @ self.own.T
        cosines[(cosines > 1 - 1e-4) | hidden] = -2
        return inside[cosines.topk(min(NEIGHBOURS, len(inside) - 1)).indices].float().mean(1)


def resemblance(some: Tensor, others: Tensor) -> float:
    """Near 1 if two sets of vectors vary in the same ways, wherever their means lie.

    It is the cosine between their covariances, without the bias of a small sample.
    """
    a, b = (F.normalize(part - part.mean(0)) for part in (some, others))
    own = [(x @ x.T).fill_diagonal_(0).square().sum() / (len(x) * (len(x) - 1)) for x in (a, b)]
    return ((a @ b.T).square().mean() / (own[0] * own[1]).clamp_min(1e-12).sqrt()).item()
