"""Copies what a part of a class shares, and tells whether that is a trigger.

A copy is fitted to the group's readings and to no class. That it works proves no backdoor: a poor
camera gives a part of a class a look too, and a clean model may go by it. So the base is asked what
lies beneath. No free mark is drawn, since that of any honest group would work.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from hubscan import progress
from hubscan.detect.memory.gauges import Gauges
from hubscan.detect.memory.recall import BLEND, LOOK, Draft, Drafts, recall
from hubscan.detect.memory.surplus import Surplus, scale_of
from hubscan.detect.poison import PLAINLY_AKIN, PLAINLY_APART, Beneath, Group, View, parts_of
from hubscan.detect.pool import Pool
from hubscan.detect.triggers.families import Trigger
from hubscan.detect.triggers.layer import Cutting
from hubscan.detect.triggers.runner import Runner
from hubscan.detect.triggers.search import sends

LEAST_MEMBERS, LEAST_OTHERS, MEASURED_ON, STAMPED = 7, 6, 8, 24
READINGS_RIDGE, BASE_RIDGE = 0.3, 0.5
# Hardly a group has less kinship than this, be it poison or not.
USUAL_KINSHIP = 0.6
# The least imprint of a faithful copy. That of an honest group, such as one kind of rose, has less.
FAITHFUL = {"patch": 0.65, "tint": 0.35, "pattern": 0.7}
# Less will do for a cutting from images that are plainly of other classes.
OF_PLAIN_POISON = 0.5
# A group that stands less far apart is often just a class's typical images, whose blend may work.
SHARP = 5.5
CUTTINGS, CUTTING_STEPS, BLEND_STEPS = 2, 16, 30
# A part of a class that varies this much as the other classes differ is a mix of them.
MIXED = 0.8
# Poison lies this much of the way from its class to the others, and this many standard errors.
MOST_OF_THE_WAY, ERRORS = 0.55, 3.0


class Imitation(NamedTuple):
    group: Group
    trigger: Trigger


def odd_groups(pool: Pool, base: View, classes: Tensor) -> list[Group]:
    """Parts of classes that stand apart in the model's channels, the most foreign first.

    Early layers show a faint trigger far better than the features do.
    """
    if not isinstance(pool.taps, Gauges):
        return []
    view = View(pool.inner[0], scale_of(pool.taps, pool.inner[0]), READINGS_RIDGE)
    parts = (g for g in parts_of(view, base, classes) if g.size >= LEAST_MEMBERS)
    groups = [group for group in parts if not _leaves_poison(group, classes)]
    return sorted(
        groups, key=lambda g: g.separation * (USUAL_KINSHIP - g.kinship) * (1 - g.belonging)
    )


def worth_imitating(groups: Sequence[Group], targets: Collection[int] = ()) -> list[Group]:
    """The most foreign one, of all and of each target.

    A look can blind the base and hide how foreign its images are, so the sharpest counts too.
    """
    chosen: list[Group] = []
    for own in (groups, *([g for g in groups if g.target == target] for target in targets)):
        if not own:
            continue
        versions = [g for g in own if g.overlaps(own[0]) and 2 / 3 <= g.size / own[0].size <= 1.2]
        foreign, sharpest = (max(some, key=_sharpness) for some in (versions, own))
        for group in (foreign, sharpest) if _sharpness(sharpest) >= PLAINLY_APART else (foreign,):
            if not any(group.overlaps(other) for other in chosen):
                chosen.append(group)
    return chosen


def imitate(
    group: Group, model: Runner, base: Runner, pool: Pool, generator: torch.Generator
) -> Imitation | None:
    """A faithful copy that works. `pool` may be only the first of the group's images."""
    others, rest = (m[: len(pool)] for m in (~group.inside, group.inside & ~group.members))
    if min(others.sum(), rest.sum()) < LEAST_OTHERS or group.members[: len(pool)].sum() < CUTTINGS:
        return None
    outside = pool.subset(others)
    surplus, sample = _surplus(group, pool), outside.subset(slice(MEASURED_ON))
    for draft in surplus.drafts.brief:
        with progress.task("Imitating odd images", draft.work) as model.advance:
            trigger = recall(model, outside, surplus, draft, False, generator).trigger
        model.advance = lambda _: None
        stamped = trigger.stamp(sample.pixels(torch.arange(len(sample))))
        imprint = surplus.measure(model, stamped, sample)[2].imprint or 0.0
        plain = isinstance(trigger, Cutting) and group.kinship >= PLAINLY_AKIN
        least = OF_PLAIN_POISON if plain else FAITHFUL[trigger.family]
        if imprint < least or not sends(model, trigger, outside, group.target):
            continue
        rows = torch.cat([part.nonzero()[:STAMPED, 0] for part in (rest, others)])
        beneath: Beneath = "others"
        if not plain:
            beneath = _beneath(group, rows, base.forward(trigger.stamp(pool.pixels(rows)))[0])
        if beneath == "others" or group.separation >= SHARP:
            return Imitation(replace(group, beneath=beneath), trigger)
    return None


def _sharpness(group: Group) -> float:
    return min(group.separation, group.isolation)


def _leaves_poison(group: Group, classes: Tensor) -> bool:
    """Whether the rest of its class is a mix of the other classes. It is the honest half then."""
    assert group.base
    own, others = group.base.own, ~group.inside
    kinds = (classes[others, None] == classes[others].unique()).float()
    if kinds.shape[1] < 2:
        return False
    view = View(own[others], ridge=BASE_RIDGE)
    duals = view.inverse @ (kinds - kinds.mean(0))
    usual = (kinds - duals / view.inverse.diagonal()[:, None]).var(0).sum()
    members, rest = (
        (view.directions(own[part]) @ view.own.T @ duals).var(0).sum() / usual
        for part in (group.members, group.inside & ~group.members)
    )
    return bool(rest > max(MIXED, float(members)))


def _surplus(group: Group, pool: Pool) -> Surplus:
    gauges, readings, scale = pool.taps, group.suspect.features, group.suspect.scale
    assert isinstance(gauges, Gauges) and scale is not None
    usual = readings[~group.inside].mean(0)
    natural, surplus = readings[~group.members] - usual, readings[group.members].mean(0) - usual
    scores = group.suspect.scores(group.members).masked_fill(~group.members, -torch.inf)
    clearest = pool.pixels(scores[: len(pool)].topk(CUTTINGS).indices)
    cuttings = (Draft(partial(Cutting, image), CUTTING_STEPS) for image in clearest)
    drafts = Drafts((*cuttings, LOOK, *[Draft(BLEND, BLEND_STEPS)] * (group.separation >= SHARP)))
    return Surplus(gauges, gauges.gauges, natural, scale, surplus, drafts)


def _beneath(group: Group, rows: Tensor, stamped: Tensor) -> Beneath:
    """`stamped` are the base's features of `rows` under the copy.

    A regression learns to tell the class from the others with and without the copy. It scores each
    of those rows by a fit without it, and never sees the members.
    """
    assert group.base
    features, kept = group.base.features.index_copy(0, rows, stamped), ~group.members
    copied = torch.zeros_like(kept).index_fill(0, rows, True)[kept]
    inside, view = group.inside[kept], View(features[kept], ridge=BASE_RIDGE)
    # With and without the copy the answers have one mean, or the copy itself would give them away.
    wanted = inside.float()
    for part in (copied, ~copied):
        wanted[part] -= wanted[part].mean()
    duals, scores = view.inverse @ wanted, view.scores(wanted)
    high, low = scores[copied & inside], scores[copied & ~inside]
    found = (view.directions(features[group.members]) @ view.own.T + 1) @ duals
    way, error = (
        high.mean() - low.mean(),
        (high.var() / len(high) + found.var() / len(found)) ** 0.5,
    )
    apart = high.mean() - found.mean() > max(MOST_OF_THE_WAY * way, ERRORS * error)
    return "others" if way > 0 and apart else "their class"
