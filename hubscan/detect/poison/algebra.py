"""The few steps of linear algebra that the content and the search share."""

import torch
from torch import Tensor

CHUNK = 4096


def spaced(rows: Tensor, most: int) -> Tensor:
    """An even sample, or all."""
    return rows if len(rows) <= most else rows[torch.arange(most) * len(rows) // most]


def by_class(values: Tensor, labels: Tensor, classes: int) -> Tensor:
    """The sum of each class's rows."""
    return values.new_zeros(classes, values.shape[1]).index_add_(0, labels, values)


def whitening(covariance: Tensor, shrinkage: float) -> Tensor:
    """Multiply rows by it. The shrinkage is a share of the mean variance."""
    identity = torch.eye(len(covariance))
    floor = shrinkage * covariance.diag().mean().abs() + 1e-6
    root = torch.linalg.cholesky(covariance + floor * identity)
    return torch.linalg.solve_triangular(root, identity, upper=False).T
