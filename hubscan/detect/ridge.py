"""Ridge regression on fewer examples than features."""

import torch
from torch import Tensor

# As a share of an example's mean squared length.
PENALTY = 0.3


def dual_weights(examples: Tensor, wanted: Tensor) -> Tensor:
    """A row for each example. The fitted weights are `examples.T` times these."""
    gram = examples.double() @ examples.double().T
    gram += (PENALTY * gram.diagonal().mean() + 1e-12) * torch.eye(len(gram))
    return torch.linalg.solve(gram, wanted.double()).float()
