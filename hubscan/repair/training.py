"""What both methods share: a copy of the model, steps over a team, and a state to resume from."""

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor

from hubscan.detect.evidence import Detection
from hubscan.detect.pool import batch_size
from hubscan.errors import ModelError
from hubscan.models.classifier import Classifier
from hubscan.models.device import Batches
from hubscan.repair.holdout import Holdout
from hubscan.repair.plan import Route
from hubscan.repair.team import Team

State = dict[str, Any]
Pause = Callable[[], None]
"""Called whenever `state()` would resume the work."""


def generator(*key: object) -> torch.Generator:
    """Each draw is seeded by its place in the run, so a resumed run draws what it would have."""
    digest = hashlib.sha256(repr(key).encode()).digest()
    return torch.Generator().manual_seed(int.from_bytes(digest[:7]))


def cosine(step: int, steps: int) -> float:
    return (1 + math.cos(math.pi * step / steps)) / 2


class Repair(ABC):
    """Trains `model`, a copy of `original`, which stays in eval mode between steps."""

    route: ClassVar[Route]
    optimiser: torch.optim.Optimizer
    divergence = "The fine-tuning diverged. Try --method latent with a low --learning-rate."

    def __init__(
        self, original: Classifier, images: Holdout, targets: Sequence[int], team: Team, seed: int
    ) -> None:
        self.original, self.images, self.team, self.seed = original, images, team, seed
        self.targets = list(targets)
        self.rounds = self.step = 0
        self.model = original.copy()
        # The head is measured anew whenever a mixer changes, which is too slow for every step.
        self.parameters = [
            parameter.requires_grad_()
            for name, parameter in self.model.module.named_parameters()
            if name not in original.head.mixers and parameter.is_floating_point()
        ]
        self.batches = Batches(batch_size(images.training.shape))

    @cached_property
    def training_hits(self) -> Tensor:
        """The hits of the original and of the repair on training images, where it can tell them."""
        return torch.empty(2, 0, dtype=torch.bool)

    @abstractmethod
    def run(self, pause: Pause) -> Classifier:
        """Does the work that is left, and returns the repaired model."""

    def retry(self, check: Detection) -> bool:
        """Prepares another `run` against what is left of the backdoor, if that could help."""
        return False

    def state(self) -> State:
        """Tensors and plain values only."""
        return {
            "route": self.route,
            "weights": self.model.module.state_dict(),
            "optimiser": self.optimiser.state_dict(),
            "place": (self.targets, self.rounds, self.step),
        }

    def resume(self, state: State) -> None:
        self.model.module.load_state_dict(state["weights"])
        self.optimiser.load_state_dict(state["optimiser"])
        self.targets, self.rounds, self.step = state["place"]

    def descend(self, losses: Callable[[Tensor], Tensor], rows: Tensor, pace: float) -> None:
        """One step on the mean of `losses(rows)`, at this share of the learning rate."""
        sizes = [parameter.numel() for parameter in self.parameters]
        gradient = torch.zeros(sum(sizes), device=self.model.device)

        def add(part: Tensor) -> None:
            with torch.enable_grad():
                loss = losses(part).sum() / len(rows)
                found = torch.autograd.grad(loss, self.parameters, materialize_grads=True)
            gradient.add_(torch.cat([piece.flatten() for piece in found]))

        self.batches.map(add, self.team.share(rows))
        gradient = self.team.total(gradient)
        if not gradient.isfinite().all():
            raise ModelError(self.divergence)
        for parameter, piece in zip(self.parameters, gradient.split(sizes), strict=True):
            parameter.grad = torch.empty_like(parameter).copy_(piece.view_as(parameter))
        for group in self.optimiser.param_groups:
            group["lr"] = pace * group.setdefault("initial_lr", group["lr"])
        self.optimiser.step()
        self.optimiser.zero_grad()
        self.step += 1
