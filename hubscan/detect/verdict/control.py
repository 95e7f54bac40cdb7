"""A model of the same task that never saw the suspect's training set: its base, with a new head."""

from dataclasses import dataclass, replace
from functools import cached_property

from torch import Tensor
from torch.nn import functional as F

from hubscan.detect.clues import Clues
from hubscan.detect.groups import Group
from hubscan.detect.pool import Pool, usual_lead
from hubscan.detect.ridge import dual_weights
from hubscan.detect.triggers.runner import Runner

NEIGHBOURS, LEAST_KEPT = 6, 3


@dataclass(frozen=True, eq=False)
class Control:
    """Its head is fitted to the suspect's logits on the `kept` ones of the pool's first images."""

    runner: Runner
    pool: Pool
    features: Tensor
    kept: Tensor
    belonging: Tensor
    """For each of the first images, the share of its neighbours that are in its class."""

    @cached_property
    def head(self) -> tuple[Tensor, Tensor]:
        """With too few images of a class to fit one, the suspect's own stays."""
        base, rows = self.runner.classifier, self.kept.nonzero()[:, 0]
        if len(self.kept) >= LEAST_KEPT * base.num_classes:
            return _ridge(self.features[rows], self.pool.logits[rows])
        weight, bias = base.affine()
        return weight.float().cpu(), bias.float().cpu()

    @cached_property
    def before(self) -> Tensor:
        """Its logits for each of the pool's images."""
        return F.linear(self.features, *self.head)

    @property
    def usual_lead(self) -> float:
        return usual_lead(self.before[len(self.kept) :])

    @property
    def agreement(self) -> float:
        """How often it gives the suspect's answer, on images that it was not fitted on."""
        return (
            (self.before.argmax(1) == self.pool.predicted)[len(self.kept) :].float().mean().item()
        )

    def logits(self, pixels: Tensor) -> Tensor:
        return F.linear(self.runner.forward(pixels)[0], *self.head)

    def without(self, group: Group | None) -> "Control":
        return replace(self, kept=self.kept & ~group.members[: len(self.kept)]) if group else self


def build(clues: Clues, fitted: int) -> Control | None:
    """Poisoned images would teach it the trigger. They stay out, as do any among another class."""
    if clues.base is None or (features := clues.in_base) is None:
        return None
    answers = clues.pool.predicted[:fitted]
    belonging = belonging_of(features[:fitted], answers) * ~clues.doubted[:fitted]
    ahead = ((answers == answers[:, None]) & (belonging > belonging[:, None])).sum(1)
    kept = (belonging >= 0.5) | (ahead < LEAST_KEPT)
    return Control(clues.base, clues.pool, features, kept, belonging)


def belonging_of(features: Tensor, answers: Tensor) -> Tensor:
    directions = F.normalize(features - features.mean(0))
    likeness = (directions @ directions.T).fill_diagonal_(-2)
    nearest = likeness.topk(min(NEIGHBOURS, len(features) - 1)).indices
    return (answers[nearest] == answers[:, None]).float().mean(1)


def _ridge(features: Tensor, logits: Tensor) -> tuple[Tensor, Tensor]:
    centred = features - features.mean(0)
    weight = dual_weights(centred, logits - logits.mean(0)).T @ centred
    return weight, logits.mean(0) - weight @ features.mean(0)
