"""Judges the groups that the search finds: each is poison, a shortcut or nothing."""

from collections.abc import Callable, Collection
from dataclasses import replace

import torch
from torch import Tensor

from hubscan.detect.poison.content import Content
from hubscan.detect.poison.found import Group, Kind, Poison
from hubscan.detect.poison.measure import Measured, measured
from hubscan.detect.poison.readings import Readings
from hubscan.detect.poison.search import LEAST_MEMBERS, Search

LEAST_IMAGES, LEAST_REFERENCE = 8, 30
# Evidence is a log of odds, in these units and within this bound.
UNIT, BOUND = 2.0, 3.0
# A wrong label trails by this log ratio, and its image lies this far on the way to another class.
WRONG_MARGIN, WRONG_WAY = -3.0, 0.8


def judge(readings: Readings, labels: Tensor, targets: Collection[int] = ()) -> Poison:
    """With `targets`, the other classes only serve for comparison."""
    rows = (labels >= 0).nonzero()[:, 0]
    classes, compact = labels[rows].unique(return_inverse=True)
    nothing = Poison(
        scores=torch.zeros(len(labels)),
        groups=(),
        evidence=torch.full((int(labels.max()) + 1,), -BOUND),
        wrong_labels=rows[:0],
        looks_like=torch.full_like(labels, -1),
        unjudged=tuple(classes.tolist()),
    )
    if len(classes) < 2 or len(rows) < LEAST_IMAGES + LEAST_REFERENCE:
        return nothing
    content = Content(readings[0] if len(rows) == len(labels) else readings[0][rows], compact)
    able = judgeable(content)
    if not able.any():
        return nothing
    wanted = torch.isin(classes, torch.tensor([*targets] or classes.tolist()))
    found = [*measured(Search(readings[1:], rows, content), able & wanted)]

    def group(own: int, members: Tensor, odds: float, kind: Kind = "poison") -> Group:
        return Group(int(classes[own]), rows[members], max(-BOUND, min(BOUND, odds / UNIT)), kind)

    scores = 0.4 * (4 * content.way - 2).sigmoid() * able[compact]
    looks_like = torch.where(content.margin > 0, compact, content.rival)
    suspects, odds, suspects_show = _suspects(found, compact)
    scores[suspects], looks_like[suspects] = (
        torch.linspace(1, 0.6, len(suspects)),
        suspects_show,
    )
    groups = [
        group(own, suspects[mask := compact[suspects] == own], float(odds[mask].max()))
        for own in dict.fromkeys(compact[suspects].tolist())
    ]
    others = [g for g in found if not torch.isin(g.rows, suspects).any()]
    hints = [group(own, g.rows, min(0, g.poison)) for own, g in _best(others, lambda g: g.poison)]
    marks = [group(own, g.rows, g.mark, "shortcut") for own, g in _best(others, lambda g: g.mark)]
    for best in (*hints, *groups):
        nothing.evidence[best.target] = best.evidence
    is_wrong = (content.margin < WRONG_MARGIN) & (content.way > WRONG_WAY)
    is_wrong &= able[compact] & (scores <= 0.5)
    return replace(
        nothing,
        scores=nothing.scores.index_copy(0, rows, scores),
        groups=(*groups, *(mark for mark in marks if mark.evidence > 0)),
        wrong_labels=rows[is_wrong][content.margin[is_wrong].argsort()],
        looks_like=nothing.looks_like.index_copy(0, rows, classes[looks_like]),
        unjudged=tuple(classes[~able].tolist()),
    )


def judgeable(content: Content) -> Tensor:
    """For each class, whether it and the well-labelled images of the others are enough."""
    fitting = content.labels[content.margin > 0].bincount(minlength=len(content.counts))
    return (content.counts >= LEAST_IMAGES) & (fitting.sum() - fitting >= LEAST_REFERENCE)


def _suspects(found: list[Measured], labels: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Rows, the odds of each one's group, and the class that each shows. Strongest first."""
    rows = looks_like = torch.empty(0, dtype=torch.long)
    odds = torch.empty(0)
    for group in sorted(found, key=lambda group: -group.poison):
        if group.poison <= 0:
            break
        if any(_is_the_rest(group, other, labels) for other in found):
            continue
        new = ~torch.isin(group.rows, rows)
        if group.target is not None and (taken := (labels[rows] == group.target).sum()):
            # Neither a looser view of what is taken, nor the honest bulk of what is left.
            left = (labels == group.target).sum() - taken
            if not max(LEAST_MEMBERS, len(new) / 2) <= new.sum() <= left / 2:
                continue
        rows = torch.cat([rows, group.rows[new]])
        odds = torch.cat([odds, torch.full((int(new.sum()),), group.poison)])
        looks_like = torch.cat([looks_like, group.looks_like[new]])
    return rows, odds, looks_like


def _is_the_rest(group: Measured, other: Measured, labels: Tensor) -> bool:
    """Two parts of a class set each other apart. The poison is that which shows other classes."""
    if group.target is None or other.target != group.target or other.poison <= 0:
        return False
    outside = int((~torch.isin(other.rows, group.rows)).sum())
    left = int((labels == group.target).sum()) - len(group.rows)
    return outside > max(left, len(other.rows)) / 2 and other.relabelled > group.relabelled


def _best(found: list[Measured], odds: Callable[[Measured], float]) -> list[tuple[int, Measured]]:
    """One for each class, strongest first."""
    best = {group.target: group for group in sorted(found, key=odds) if group.target is not None}
    return sorted(best.items(), key=lambda item: -odds(item[1]))
