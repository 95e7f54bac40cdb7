"""The repair that starts from the base, and so inherits nothing from the poisoned weights."""

from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn import functional as F

from hubscan.detect.poison import View
from hubscan.models.classifier import Classifier
from hubscan.repair.holdout import Holdout
from hubscan.repair.plan import Route
from hubscan.repair.team import Team
from hubscan.repair.training import Pause, Repair

# The penalty on the head's weights, for features of unit length.
DECAY, HEAD_STEPS = 0.02, 100
LEAST_BELONGING = 0.25


class NewHead(Repair):
    """The base with a head fitted to the trusted images. `in_base` are the sample's features."""

    route: ClassVar[Route] = "head"

    def __init__(
        self,
        base: Classifier,
        images: Holdout,
        in_base: Tensor,
        targets: Sequence[int],
        team: Team,
        seed: int,
    ) -> None:
        super().__init__(base, images, targets, team, seed)
        self.in_base, self.rows = in_base, _trusted(images, in_base, targets)
        self.optimiser = torch.optim.SGD(self.parameters)  # It takes no step.

    def run(self, pause: Pause) -> Classifier:
        if not self.rounds:
            self.model.module.load_state_dict(self.team.once(self._with_head), strict=False)
            self.rounds = 1
        return self.model

    def _with_head(self) -> dict[str, Tensor]:
        """The class layers of a logistic regression on the base's features."""
        features, classes = self.in_base[self.rows], self.model.num_classes
        mean = features.mean(0)
        scale = (features - mean).norm(dim=1).mean().clamp_min(1e-12)
        weight, bias = _logistic((features - mean) / scale, self.images.answers[self.rows], classes)
        return self.model.head.set_to(
            self.model.module, weight / scale, bias - weight @ mean / scale
        )


def _trusted(images: Holdout, in_base: Tensor, targets: Sequence[int]) -> Tensor:
    """A few missed poisons would teach the trigger again, so a target's odd images stay out too."""
    rows, view = images.training.rows, View(in_base)
    hidden = torch.zeros(len(in_base), dtype=torch.bool).index_fill(0, images.set_aside.rows, True)
    for target in targets:
        inside = images.answers == target
        odd = inside[rows] & (view.belonging(in_base[rows], inside, hidden) < LEAST_BELONGING)
        if 2 * odd.sum() < inside[rows].sum():
            rows = rows[~odd]
    return rows


def _logistic(features: Tensor, labels: Tensor, classes: int) -> tuple[Tensor, Tensor]:
    with torch.enable_grad():
        values = torch.zeros(classes, features.shape[1] + 1, requires_grad=True)
        optimiser = torch.optim.LBFGS([values], max_iter=HEAD_STEPS, line_search_fn="strong_wolfe")

        def loss() -> Tensor:
            optimiser.zero_grad()
            logits = F.linear(features, values[:, 1:], values[:, 0])
            total = F.cross_entropy(logits, labels, reduction="sum") + DECAY * values.square().sum()
            total.backward()
            return total

        optimiser.step(loss)
    return values.detach()[:, 1:], values.detach()[:, 0]
