"""Splits a class in two wherever its images fall apart, to find groups that may be poison."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional as F

from hubscan.detect.groups import APART, LEAST_IMAGES, Group
from hubscan.detect.view import View

SEEDS, KNOTS, MOST_ROUNDS = 5, 8, 15
# How much nearer to its trigger poison lies than the rest of its class.
NEARER = 0.2


def foreign_groups(suspect: View, base: View, classes: Tensor) -> list[Group]:
    """For each class that splits in two, poisoned or not, its likeliest part and its sharpest."""
    return [g for t in _large(classes) for g in _likeliest(_parts(t, classes, suspect, base))]


def parts_of(suspect: View, base: View, classes: Tensor) -> list[Group]:
    """Every way that was found to split a class in two."""
    return [g for t in _large(classes) for g in _parts(t, classes, suspect, base)]


def triggered_group(
    suspect: View,
    classes: Tensor,
    target: int,
    stamped: Tensor,
    known: Sequence[Group] = (),
    base: View | None = None,
    close: float = -1.0,
) -> Group | None:
    """The poison of one trigger. `stamped` are the features of other images that carry it.

    It needs no base, and also finds a trigger so plain that the base sees it too. Where no group
    grows from the images nearest to the trigger, one of the `known` ones may lie near it. Below a
    cosine of `close` with the trigger, the base must speak against the group.
    """
    if len(rows := (classes == target).nonzero()[:, 0]) < 2 * LEAST_IMAGES:
        return None
    way = suspect.directions(stamped).mean(0)

    def nearer(group: Group) -> bool:
        sides = group.members, group.inside & ~group.members
        means = torch.stack([suspect.own[side].mean(0) for side in sides])
        near, far = torch.cosine_similarity(means, way[None]).tolist()
        seen = replace(group, base=base)
        if near < close and not (base and (seen.plausible or seen.foreign)):
            return False
        # Where all of the class lies close to the trigger, halving the distance is all that shows.
        return near - far >= min(NEARER, (1 - far) / 2)

    grown = _grown(target, rows[(suspect.own[rows] @ way).topk(SEEDS).indices], classes, suspect)
    apart = [grown] if grown and grown.separation >= APART else []
    return next(filter(nearer, [*apart, *(g for g in known if g.target == target)]), None)


def known_group(
    target: int, members: Tensor, classes: Tensor, suspect: View, base: View
) -> Group | None:
    """One whose members were found in another way."""
    return _group(target, members, members, classes, suspect, base)


def _large(classes: Tensor) -> list[int]:
    return (classes.bincount() >= 2 * LEAST_IMAGES).nonzero()[:, 0].tolist()


def _parts(target: int, classes: Tensor, suspect: View, base: View) -> list[Group]:
    groups: list[Group] = []
    inside = classes == target

    def grow(starts: Iterable[Tensor]) -> None:
        for seeds in starts:
            new = _grown(target, seeds, classes, suspect, base)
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
    target: int, seeds: Tensor, classes: Tensor, suspect: View, base: View | None = None
) -> Group | None:
    """Fits a ridge regression to the members, takes those that it picks, and repeats.

    Each image is scored by a fit without it, or the first members would only confirm themselves.
    """
    inside = classes == target
    members = torch.zeros_like(inside).index_fill(0, seeds, True)
    for _ in range(MOST_ROUNDS):
        scores = suspect.scores(members)
        members, before = inside & (scores > _cut(scores[inside])), members
        if members.equal(before):
            break
    return _group(target, before, members, classes, suspect, base)


def _group(
    target: int, fitted: Tensor, members: Tensor, classes: Tensor, suspect: View, base: View | None
) -> Group | None:
    """Its odds are those of a regression on the `fitted` images."""
    scores, inside = suspect.scores(fitted), classes == target
    high, low, cut = scores[members], scores[inside & ~members], _cut(scores[inside])
    if min(len(high), len(low)) < LEAST_IMAGES:
        return None
    gap, variance = (high.mean() - low.mean()).item(), (high.var() + low.var()).item() / 2 + 1e-9
    duals = suspect.inverse @ fitted.float()
    weight, bias = gap / variance * duals @ suspect.own, gap / variance * (duals.sum().item() - cut)
    return Group(target, members, classes, gap / variance**0.5, suspect, base, weight, bias)


def _cut(scores: Tensor) -> float:
    """The threshold that leaves the least variance on its two sides (Otsu, 1979)."""
    ordered, below = scores.sort().values, torch.arange(1, len(scores))
    sums, above = ordered.cumsum(0)[:-1], len(scores) - below
    best = int((below * above * (sums / below - (ordered.sum() - sums) / above) ** 2).argmax())
    return ordered[best : best + 2].mean().item()
