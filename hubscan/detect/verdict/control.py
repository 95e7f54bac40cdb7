"""A model of the same task that never saw the suspect's training set: its base, with a new head."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from hubscan.detect.poison import Group, foreign_groups
from hubscan.detect.pool import Pool, observe, usual_lead
from hubscan.detect.triggers.runner import Runner
from hubscan.models.classifier import Classifier

NEIGHBOURS, LEAST_KEPT = 6, 3
RIDGE = 0.3


@dataclass(frozen=True)
class Control:
    runner: Runner
    weight: Tensor
    bias: Tensor
    before: Tensor
    """Its logits for each of the pool's images."""
    belonging: Tensor
    """For each fitted image, the share of its neighbours that the suspect puts in its class."""
    usual_lead: float
    agreement: float
    """How often it gives the suspect's answer, on images that it was not fitted on."""
    poison: tuple[Group, ...]

    def logits(self, pixels: Tensor) -> Tensor:
        return F.linear(self.runner.forward(pixels)[0], self.weight, self.bias)


def build(base: Classifier, pool: Pool, fitted: int) -> Control:
    """Fits a head to the suspect's logits on the first `fitted` images.

    Poisoned images would teach it the trigger. They stay out, as do any among another class.
    With too few images of a class to fit one, the suspect's own head stays.
    """
    view = observe(base, pool.source, len(pool), description="Running the base on the images")
    features, answers = view.features[:fitted], pool.predicted[:fitted]
    belonging = _belonging(features, answers)
    poison = tuple(
        g for g in foreign_groups(pool.features, view.features, pool.predicted) if g.plain
    )
    for group in poison:
        belonging[group.members[:fitted]] = 0
    ahead = ((answers == answers[:, None]) & (belonging > belonging[:, None])).sum(1)
    kept = (belonging >= 0.5) | (ahead < LEAST_KEPT)
    if fitted >= LEAST_KEPT * base.num_classes:
        weight, bias = _ridge(features[kept], pool.logits[:fitted][kept])
    else:
        weight, bias = (part.float().cpu() for part in base.affine())
    logits = F.linear(view.features, weight, bias)
    agreement = (logits.argmax(1) == pool.predicted)[fitted:].float().mean().item()
    measured = logits, belonging, usual_lead(logits[fitted:]), agreement, poison
    return Control(Runner(base, pool.shape), weight, bias, *measured)


def _belonging(features: Tensor, answers: Tensor) -> Tensor:
    directions = F.normalize(features - features.mean(0))
    likeness = (directions @ directions.T).fill_diagonal_(-2)
    nearest = likeness.topk(min(NEIGHBOURS, len(features) - 1)).indices
    return (answers[nearest] == answers[:, None]).float().mean(1)


def _ridge(features: Tensor, logits: Tensor) -> tuple[Tensor, Tensor]:
    centred = (features - features.mean(0)).double()
    gram = centred @ centred.T
    gram += (RIDGE * gram.diagonal().mean() + 1e-12) * torch.eye(len(gram))
    weight = (torch.linalg.solve(gram, (logits - logits.mean(0)).double()).T @ centred).float()
    return weight, logits.mean(0) - weight @ features.mean(0)
