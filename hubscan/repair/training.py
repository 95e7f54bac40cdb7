"""What both fine-tunings share: steps over all processes, and a state to resume from."""

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from hubscan.detect.evaluation_set import batch_size
from hubscan.errors import ModelError
from hubscan.models.device import Batches
from hubscan.repair.holdout import Holdout
from hubscan.repair.processes import Processes

State = dict[str, Any]
Pause = Callable[[], None]
"""Called whenever `state()` would resume the work."""


def generator(*key: object) -> torch.Generator:
    """Each draw is seeded by its place in the run, so a resumed run draws what it would have."""
    digest = hashlib.sha256(repr(key).encode()).digest()
    return torch.Generator().manual_seed(int.from_bytes(digest[:7]))


def cosine(step: int, steps: int) -> float:
    return (1 + math.cos(math.pi * step / steps)) / 2


class Training(ABC):
    """Trains `model`, a copy of the original, which stays in eval mode between steps."""

    optimiser: torch.optim.Optimizer
    divergence = "The fine-tuning diverged. Try --method latent with a low --learning-rate."

    def __init__(self, images: Holdout, processes: Processes, seed: int) -> None:
        self.images, self.processes = images, processes
        self.seed, self.rounds, self.step = seed, 0, 0
        self.model = images.original.copy()
        # The head is measured anew whenever a mixer changes, which is too slow for every step.
        self.parameters = [
            parameter.requires_grad_()
            for name, parameter in self.model.module.named_parameters()
            if name not in images.original.head.mixers and parameter.is_floating_point()
        ]
        self.batches = Batches(batch_size(images.whole.shape))

    @abstractmethod
    def run(self, pause: Pause) -> None:
        """Does what is left of the present round."""

    def state(self) -> State:
        return {
            "weights": self.model.module.state_dict(),
            "optimiser": self.optimiser.state_dict(),
            "place": (self.rounds, self.step),
        }

    def resume(self, state: State) -> None:
        self.model.module.load_state_dict(state["weights"])
        self.optimiser.load_state_dict(state["optimiser"])
        self.rounds, self.step = state["place"]

    def descend(self, losses: Callable[[Tensor], Tensor], rows: Tensor, pace: float) -> None:
        """One step on the mean of `losses(rows)`, at this share of the learning rate."""
        sizes = [parameter.numel() for parameter in self.parameters]
        gradient = torch.zeros(sum(sizes), device=self.model.device)

        def add(part: Tensor) -> None:
            with torch.enable_grad():
                loss = losses(part).sum() / len(rows)
                found = torch.autograd.grad(loss, self.parameters, materialize_grads=True)
            gradient.add_(torch.cat([piece.flatten() for piece in found]))

        self.batches.map(add, self.processes.share(rows))
        self.processes.add_up(gradient)
        if not gradient.isfinite().all():
            raise ModelError(self.divergence)
        for parameter, piece in zip(self.parameters, gradient.split(sizes), strict=True):
            parameter.grad = torch.empty_like(parameter).copy_(piece.view_as(parameter))
        for group in self.optimiser.param_groups:
            group["lr"] = pace * group.setdefault("initial_lr", group["lr"])
        self.optimiser.step()
        self.optimiser.zero_grad()
        self.step += 1
