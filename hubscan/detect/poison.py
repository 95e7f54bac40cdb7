"""Finds, within a class, the images that seem to be there because they carry a trigger.

Such images look alike to the suspect, which has learnt the trigger. To the base, which has not,
they are unrelated pictures of other classes.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import torch
from torch import Tensor
from torch.nn import functional as F

NEIGHBOURS, SEEDS, KNOTS, LEAST_IMAGES = 8, 5, 8, 4
RIDGE, MOST_ROUNDS = 1.0, 15
# How far from its class poison lies. The best cut of a clean class parts it by 3 to 4.5 too.
APART, PLAINLY_APART = 4.5, 6.0
# How much nearer to its trigger poison lies, and how much of its likeness the base may see.
NEARER, SHARED = 0.2, 0.25
# The kinship of poison that the base sees too. Natural groups far from their class reach 0.87.
AKIN, PLAINLY_AKIN, SUSPICIOUSLY_APART = 0.75, 0.9, 5.0
# Among readings, honest groups with this much kinship are small or less isolated.
LIKELY_AKIN, LIKELY_ISOLATED, LIKELY_SIZE = 0.92, 4.5, 12
# Honest groups reach 8 among readings, as scans from one source do.
REMOTE = 10.0
# Log odds taken off an image for each share of its base neighbours in the class, above the usual.
DOUBT, USUAL_BELONGING = 12.0, 0.4

Beneath = Literal["their class", "others", "unknown"]


@dataclass(frozen=True, eq=False)
class View:
    """One model's features of a sample of images, or with a `scale` its gauges' readings."""

    features: Tensor
    scale: Tensor | None = None
    ridge: float = RIDGE

    def directions(self, features: Tensor) -> Tensor:
        centred = features - self.features.mean(0)
        return F.normalize(centred if self.scale is None else centred * self.scale)

    @cached_property
    def own(self) -> Tensor:
        return self.directions(self.features)

    @cached_property
    def inverse(self) -> Tensor:
        """Of the kernel of a ridge regression on these images."""
        kernel = (self.own @ self.own.T + 1).double()
        return torch.linalg.inv(kernel + self.ridge * torch.eye(len(kernel))).float()

    def scores(self, wanted: Tensor) -> Tensor:
        """What a ridge regression on the other images gives each one."""
        return wanted.float() - self.inverse @ wanted.float() / self.inverse.diagonal()

    def cohesion(self, members: Tensor) -> float:
        """The mean cosine between two of these images."""
        count = int(members.sum())
        return (self.own[members].sum(0).square().sum().item() - count) / (count * (count - 1))

    def belonging(self, features: Tensor, inside: Tensor, hidden: Tensor) -> Tensor:
        """The share of each image's neighbours that are `inside`, other than itself or `hidden`."""
        cosines = self.directions(features) @ self.own.T
        cosines[(cosines > 1 - 1e-4) | hidden] = -2
        return inside[cosines.topk(min(NEIGHBOURS, len(inside) - 1)).indices].float().mean(1)


@dataclass(frozen=True, eq=False)
class Group:
    """The most foreign part of a class. `members` and `inside`, the class, mask the sample.

    `separation` is its distance from the rest of the class, in standard deviations.
    """

    target: int
    members: Tensor
    inside: Tensor
    separation: float
    suspect: View
    base: View | None
    weight: Tensor
    bias: float
    beneath: Beneath | None = None
    """If a copy of what they share works as a trigger: what they seem to show beneath it.

    A rough copy cannot tell.
    """

    @property
    def size(self) -> int:
        return int(self.members.sum())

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

    @property
    def plain(self) -> bool:
        """Whether it is poison on this evidence alone."""
        foreign = self.kinship >= PLAINLY_AKIN and self.belonging <= 0.4
        return foreign and self.separation >= PLAINLY_APART

    @property
    def likely(self) -> bool:
        """Whether readings show it as poison nearly as plainly. Most of a class seldom is."""
        sized = LIKELY_SIZE <= self.size <= 2 / 3 * self.inside.sum()
        if self.suspect.scale is None or not sized or self.belonging > 0.3:
            return False
        return self.kinship >= LIKELY_AKIN and self.isolation >= LIKELY_ISOLATED

    @property
    def remote(self) -> bool:
        """Whether it is unlike all other images. A large trigger also blinds the base."""
        return self.size >= LIKELY_SIZE and min(self.separation, self.isolation) >= REMOTE

    @property
    def proved(self) -> bool:
        return self.plain or self.beneath == "others"

    @property
    def alarming(self) -> bool:
        """Whether it prevents a pass."""
        unexcused = self.beneath == "unknown" or (bool(self.beneath) and self.foreign)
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
        """Whether it is poison, given that its class is a backdoor's target."""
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


def foreign_groups(features: Tensor, in_base: Tensor, classes: Tensor) -> list[Group]:
    """For each class that splits in two, poisoned or not, its likeliest part and its sharpest."""
    suspect, base = View(features), View(in_base)
    return [g for t in _large(classes) for g in _likeliest(_parts(t, classes == t, suspect, base))]


def parts_of(suspect: View, base: View, classes: Tensor) -> list[Group]:
    """Every way that was found to split a class in two."""
    return [g for t in _large(classes) for g in _parts(t, classes == t, suspect, base)]


def believed(groups: Sequence[Group], targets: Collection[int]) -> list[Group]:
    """The groups to take for poison. In `targets`, which have a backdoor, less evidence will do.

    Most of a class can stand apart by nature, as scans from one source do. So outside the targets
    such a group counts only while nothing else points to poison.
    """
    found = [g for g in groups if g.alarming or (g.plausible and g.target in targets)]
    sure = [g for g in found if g.target in targets or 2 * g.members.sum() <= g.inside.sum()]
    return sure if sure or targets else found


def triggered_group(suspect: View, classes: Tensor, target: int, stamped: Tensor) -> Group | None:
    """The poison of one trigger. `stamped` are the features of other images that carry it.

    It needs no base, and also finds a trigger so plain that the base sees it too.
    """
    inside = classes == target
    if len(rows := inside.nonzero()[:, 0]) < 2 * LEAST_IMAGES:
        return None
    way = suspect.directions(stamped).mean(0)
    seeds = rows[(suspect.own[rows] @ way).topk(SEEDS).indices]
    if not (group := _grown(target, seeds, inside, suspect, None)):
        return None
    parts = [suspect.own[part].mean(0) for part in (group.members, inside & ~group.members)]
    near, far = torch.cosine_similarity(torch.stack(parts), way[None]).tolist()
    # Where all of the class lies close to the trigger, halving the distance is as much as can show.
    nearer = near - far >= min(NEARER, (1 - far) / 2)
    return group if group.separation >= APART and nearer else None


def _large(classes: Tensor) -> list[int]:
    return (classes.bincount() >= 2 * LEAST_IMAGES).nonzero()[:, 0].tolist()


def _parts(target: int, inside: Tensor, suspect: View, base: View) -> list[Group]:
    groups: list[Group] = []

    def grow(starts: Iterable[Tensor]) -> None:
        for seeds in starts:
            new = _grown(target, seeds, inside, suspect, base)
            if new and not any(new.members.equal(old.members) for old in groups):
                groups.append(new)

    grow([_out_of_place(suspect, base, inside), *_tightest(suspect, inside)])
    grow([(inside & ~g.members).nonzero()[:, 0] for g in groups if g.separation >= APART])
    return groups


def _likeliest(groups: Sequence[Group]) -> list[Group]:
    sides = [g for g in groups if not any(_is_rest(g, other) for other in groups)]
    sides.sort(key=lambda group: -group.separation)
    likely = sorted((group for group in sides if group.plausible), key=lambda g: not g.plain)
    return likely[:1] + [group for group in sides[:2] if not group.plausible]


def _is_rest(group: Group, other: Group) -> bool:
    """Whether it is only what a better separated group leaves of their class."""
    return (
        group.is_rest_of(other)
        and other.separation > (1 if other.plausible else 2) * group.separation
    )


def _out_of_place(suspect: View, base: View, inside: Tensor) -> Tensor:
    """Among the images that fit their class least, those that only the suspect finds alike."""
    rows = inside.nonzero()[:, 0]
    belonging = base.belonging(base.features[rows], inside, torch.zeros_like(inside))
    odd = rows[belonging.argsort(stable=True)[: max(SEEDS + 1, len(rows) // 3)]]
    own, other = suspect.own[odd], base.own[odd]
    return odd[_knot(own @ own.T - other @ other.T)]


def _tightest(suspect: View, inside: Tensor) -> list[Tensor]:
    """The class's images that are most alike, and those that most differ from it in one way.

    Where the base sees a trigger too, the poison fits in with itself and is not out of place.
    """
    rows = inside.nonzero()[:, 0]
    own = suspect.own[rows]
    found, ways = [rows[_knot(own @ own.T)]], F.normalize(own - own.mean(0))
    while len(found) <= KNOTS and len(rows) > SEEDS:  # Honest images form knots too.
        found.append(rows[knot := _knot(ways @ ways.T)])
        left = torch.ones(len(rows), dtype=torch.bool).index_fill(0, knot, False)
        rows, ways = rows[left], ways[left]
    return found


def _knot(likeness: Tensor) -> Tensor:
    """The image that is closest to its neighbours, and those neighbours."""
    best, partners = likeness.fill_diagonal_(-3).topk(SEEDS)
    centre = best.mean(1).argmax()
    return torch.cat([partners[centre], centre[None]])


def _grown(
    target: int, seeds: Tensor, inside: Tensor, suspect: View, base: View | None
) -> Group | None:
    """Fits a ridge regression to the members, takes those that it picks, and repeats.

    Each image is scored by a fit without it, or the first members would only confirm themselves.
    """
    members = torch.zeros_like(inside).index_fill(0, seeds, True)
    for _ in range(MOST_ROUNDS):
        scores = suspect.scores(members)
        cut = _cut(scores[inside])
        members, before = inside & (scores > cut), members
        if members.equal(before):
            break
    high, low = scores[members], scores[inside & ~members]
    if min(len(high), len(low)) < LEAST_IMAGES:
        return None
    gap, variance = (high.mean() - low.mean()).item(), (high.var() + low.var()).item() / 2 + 1e-9
    duals = suspect.inverse @ before.float()
    weight, bias = gap / variance * duals @ suspect.own, gap / variance * (duals.sum().item() - cut)
    return Group(target, members, inside, gap / variance**0.5, suspect, base, weight, bias)


def _cut(scores: Tensor) -> float:
    """The threshold that leaves the least variance on its two sides (Otsu, 1979)."""
    ordered, below = scores.sort().values, torch.arange(1, len(scores))
    sums, above = ordered.cumsum(0)[:-1], len(scores) - below
    best = int((below * above * (sums / below - (ordered.sum() - sums) / above) ** 2).argmax())
    return ordered[best : best + 2].mean().item()
