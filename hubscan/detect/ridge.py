"""The package's ridge regression."""

from collections.abc import Callable

import torch
from torch import Tensor

# As a share of an example's mean squared length.
PENALTY = 0.3


def fit_head(features: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
    """The weight (C, d) and bias (C,) that take features (n, d) to what is wanted (n, C)."""
    solver = _solver((features - features.mean(0)).double())
    weight = (solver @ (wanted - wanted.mean(0)).double()).T.float()
    return weight, wanted.mean(0) - weight @ features.mean(0)


def left_out(features: Tensor) -> Callable[[Tensor], Tensor]:
    """From what is wanted to what `fit_head` gives each example if fitted to all the others."""
    centred = (features - features.mean(0)).double()
    solver = _solver(centred)
    leverage = (centred * solver.T).sum(1, keepdim=True) + 1 / len(centred)

    def predict(wanted: Tensor) -> Tensor:
        aimed = (wanted - wanted.mean(0)).double()
        return wanted - ((aimed - centred @ (solver @ aimed)) / (1 - leverage)).float()

    return predict


def _solver(rows: Tensor) -> Tensor:
    """From wanted values to weights. It inverts among the examples, if the features are more."""
    penalty = PENALTY * rows.square().sum(1).mean() + 1e-12
    tall = rows if len(rows) >= rows.shape[1] else rows.T
    solved = torch.linalg.solve(tall.T @ tall + penalty * torch.eye(tall.shape[1]), tall.T)
    return solved if tall is rows else solved.T
