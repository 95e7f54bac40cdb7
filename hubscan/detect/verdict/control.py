"""A model of the same task that never saw the suspect's training set: its base, with a new head."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from torch import Tensor
from torch.nn import functional as F

from hubscan.detect.poison import Group, foreign_groups
from hubscan.detect.pool import Pool, observe, usual_lead
from hubscan.detect.ridge import dual_weights
from hubscan.detect.triggers.overlay import Overlay
from hubscan.detect.triggers.runner import Runner
from hubscan.models.classifier import Classifier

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
    suspected: list[Group]

    @property
    def poison(self) -> list[Group]:
        return [group for group in self.suspected if group.plain]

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


def build(base: Classifier, pool: Pool, fitted: int, blends: Sequence[Overlay]) -> Control:
    """Poisoned images would teach it the trigger. They stay out, as do any among another class."""
    task, answers = "Running the base on the images", pool.predicted[:fitted]
    features = observe(base, pool.source, len(pool), description=task).features
    belonging = belonging_of(features[:fitted], answers)
    groups = foreign_groups(pool.features, features, pool.predicted)
    poison = [group for group in groups if group.suspected]
    for members in (*(group.members for group in poison), *(blend.members for blend in blends)):
        belonging[members[:fitted]] = 0
    ahead = ((answers == answers[:, None]) & (belonging > belonging[:, None])).sum(1)
    kept = (belonging >= 0.5) | (ahead < LEAST_KEPT)
    return Control(Runner(base, pool.shape), pool, features, kept, belonging, poison)


def belonging_of(features: Tensor, answers: Tensor) -> Tensor:
    directions = F.normalize(features - features.mean(0))
    likeness = (directions @ directions.T).fill_diagonal_(-2)
    nearest = likeness.topk(min(NEIGHBOURS, len(features) - 1)).indices
    return (answers[nearest] == answers[:, None]).float().mean(1)


def _ridge(features: Tensor, logits: Tensor) -> tuple[Tensor, Tensor]:
    centred = features - features.mean(0)
    weight = dual_weights(centred, logits - logits.mean(0)).T @ centred
    return weight, logits.mean(0) - weight @ features.mean(0)
