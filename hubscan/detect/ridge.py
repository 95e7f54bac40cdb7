"""The package's ridge regression, for fewer examples than features."""

import torch
from torch import Tensor

# As a share of an example's mean squared length.
PENALTY = 0.3


def fit_head(features: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
    """The weight (C, d) and bias (C,) that take features (n, d) to what is wanted (n, C)."""
    centred = (features - features.mean(0)).double()
    gram = centred @ centred.T
    gram += (PENALTY * gram.diagonal().mean() + 1e-12) * torch.eye(len(gram))
    weight = (torch.linalg.solve(gram, (wanted - wanted.mean(0)).double()).T @ centred).float()
    return weight, wanted.mean(0) - weight @ features.mean(0)
