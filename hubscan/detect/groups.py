"""Judges whether some images seem to be in their class only because they carry a trigger.

Such images look alike to the suspect, which has learnt the trigger. To the base, which has not,
they are unrelated pictures of other classes.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Literal

from torch import Tensor
from torch.nn import functional as F

from hubscan.detect.view import View, resemblance

LEAST_IMAGES = 4
# How far from its class poison lies. The best cut of a clean class parts it by 3 to 4.5 too.
APART, PLAINLY_APART = 4.5, 6.0
# How much of the poison's likeness the base may see.
SHARED = 0.25
# The kinship of poison that the base sees too. Natural groups far from their class reach 0.87.
AKIN, PLAINLY_AKIN, SUSPICIOUSLY_APART = 0.75, 0.9, 5.0
# Among readings, honest groups with this much kinship are small or less isolated.
LIKELY_AKIN, LIKELY_ISOLATED, LIKELY_SIZE = 0.92, 4.5, 12
# Honest groups with that kinship have a resemblance of about 0.8.
FAIR_SAMPLE = 0.85
# Honest groups from one source reach 11 among readings.
SHARP, REMOTE = 12.0, 15.0
# Log odds taken off an image for each share of its base neighbours in the class, above the usual.
DOUBT, USUAL_BELONGING = 12.0, 0.4

Beneath = Literal["their class", "others", "unknown"]


@dataclass(frozen=True, eq=False)
class Group:
    """The most foreign part of a class. `members` masks the sample, which has these `classes`.

    `separation` is its distance from the rest of the class, in standard deviations.
    """

    target: int
    members: Tensor
    classes: Tensor
    separation: float
    suspect: View
    base: View | None
    weight: Tensor
    bias: float
    beneath: Beneath | None = None
    """If a copy of what they share works as a trigger: what they seem to show beneath it.

    It is unknown if the copy is rough, or blinds the base.
    """
    veiled: bool = False
    """Whether the base takes them for images of other classes once all are blurred."""

    @cached_property
    def inside(self) -> Tensor:
        return self.classes == self.target

    @property
    def size(self) -> int:
        return int(self.members.sum())

    @property
    def sized(self) -> bool:
        """Whether it is large enough to judge. Most of a class is seldom poison."""
        return bool(LIKELY_SIZE <= self.size <= 2 / 3 * self.inside.sum())

    def overlaps(self, other: "Group") -> bool:
        shared = (self.members & other.members).sum()
        return bool(2 * shared >= min(self.size, other.size))

    def is_rest_of(self, other: "Group") -> bool:
        rest = other.inside & ~other.members
        return bool((self.members ^ rest).sum() <= rest.sum() / 4)

    @cached_property
    def isolation(self) -> float:
        """The same distance from all other images. The rest of a split class has much less."""
        scores = self.suspect.scores(self.members)
        high, low = scores[self.members], scores[~self.members]
        return ((high.mean() - low.mean()) / ((high.var() + low.var()) / 2 + 1e-9).sqrt()).item()

    @property
    def sharpness(self) -> float:
        return min(self.separation, self.isolation)

    @cached_property
    def shared(self) -> float:
        """How much of the members' likeness the base sees too."""
        own = max(self.suspect.cohesion(self.members), 1e-6)
        return self.base.cohesion(self.members) / own if self.base else 0.0

    @cached_property
    def belonging(self) -> float:
        """The share of the members' neighbours that the base finds in the rest of the class."""
        if self.base is None:
            return 0.0
        features = self.base.features[self.members]
        return self.base.belonging(features, self.inside, self.members).mean().item()

    @cached_property
    def kinship(self) -> float:
        """Near 1 if, apart from what they share, the base takes them for images of other classes.

        It is their likeness to the nearest of those, as a share of those images' own.
        """
        if self.base is None or (~self.inside).sum() <= LEAST_IMAGES:
            return 0.0
        parts = (self.base.own[part] for part in (self.members, ~self.inside))
        own, others = (F.normalize(part - part.mean(0)) for part in parts)
        cosines = own @ others.T, (others @ others.T).fill_diagonal_(-1)
        near, usual = (each.topk(3).values.mean().item() for each in cosines)
        return near / max(usual, 1e-6)

    @cached_property
    def resemblance(self) -> float:
        """Near 1 if they vary, to the base, as a random draw from the other classes, or one, would.

        An honest group can have kin there, but varies in ways of its own.
        """
        if self.base is None:
            return 0.0
        sources = [self.classes == other for other in self.classes[~self.inside].unique()]
        large = (self.base.own[s] for s in (~self.inside, *sources) if s.sum() >= LIKELY_SIZE)
        return max(map(partial(resemblance, self.base.own[self.members]), large), default=0.0)

    @property
    def plain(self) -> bool:
        """Whether it is poison on this evidence alone."""
        foreign = self.kinship >= PLAINLY_AKIN and self.belonging <= 0.4
        return foreign and self.separation >= PLAINLY_APART and self.resemblance >= FAIR_SAMPLE

    @property
    def likely(self) -> bool:
        """Whether readings show it as poison nearly as plainly."""
        if self.veiled:
            return True
        if self.suspect.scale is None or not self.sized or self.belonging > 0.3:
            return False
        foreign = self.kinship >= LIKELY_AKIN and self.isolation >= LIKELY_ISOLATED
        return foreign and self.resemblance >= FAIR_SAMPLE

    @property
    def remote(self) -> bool:
        """Whether it is unlike all other images. A large trigger also blinds the base."""
        return self.size >= LIKELY_SIZE and self.sharpness >= REMOTE

    @property
    def swells(self) -> bool:
        """Whether it makes its class the largest, as added poison does. A few images cannot."""
        largest = self.classes[~self.inside].bincount().max()
        return self.size >= LIKELY_SIZE and bool(self.inside.sum() - self.size / 2 > largest)

    @property
    def may_be_a_kind(self) -> bool:
        """Whether nothing speaks against its being one of two honest kinds in a class."""
        return not (self.likely or self.plain or self.swells or self.sharpness >= SHARP)

    @property
    def telling(self) -> bool:
        """Whether it is poison, given that its class has a backdoor.

        A trigger can make the base see the target beneath it, so a sharp group is not excused.
        """
        return self.beneath == "unknown" or (bool(self.beneath) and self.sharpness >= SHARP)

    @property
    def proved(self) -> bool:
        return self.plain or self.beneath == "others"

    @property
    def alarming(self) -> bool:
        """Whether it prevents a pass."""
        unexcused = self.beneath == "unknown" and (self.foreign or self.remote)
        return self.proved or self.likely or unexcused

    @property
    def foreign(self) -> bool:
        """Whether the base takes its images for other classes'. Many an honest group is, too."""
        return self.kinship >= AKIN and self.belonging <= 0.5

    @property
    def suspected(self) -> bool:
        """Whether the control should be fitted without it."""
        apart = self.separation >= SUSPICIOUSLY_APART
        return self.proved or self.likely or (self.foreign and apart and self.beneath is None)

    @property
    def plausible(self) -> bool:
        """Whether it is poison, given that it also lies near a backdoor's trigger."""
        unseen = self.shared <= SHARED and self.belonging <= 0.6
        return self.suspected or bool(self.beneath) or (unseen and self.separation >= APART)

    def odds(
        self, features: Tensor, in_base: Tensor | None = None, readings: Tensor | None = None
    ) -> Tensor:
        """The log odds that images of the class are members. The base can only lower them."""
        seen = features if self.suspect.scale is None else readings
        assert seen is not None
        odds = self.suspect.directions(seen) @ self.weight + self.bias
        if self.base is None or in_base is None or self.beneath:
            return odds
        belonging = self.base.belonging(in_base, self.inside, self.members)
        return odds - DOUBT * (belonging - USUAL_BELONGING).clamp_min(0)


def believed(groups: Sequence[Group], targets: Collection[int]) -> list[Group]:
    """The groups to take for poison. In `targets`, which have a backdoor, a working copy will do.

    Most of a class can stand apart by nature, as scans from one source do. So outside the targets
    such a group counts only while nothing else points to poison.
    """
    found = [g for g in groups if g.alarming or (g.target in targets and g.telling)]
    sure = [g for g in found if g.target in targets or 2 * g.members.sum() <= g.inside.sum()]
    return sure if sure or targets else found
