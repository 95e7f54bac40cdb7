"""Copies what a part of a class shares, and tells whether that is a trigger.

A copy is fitted to the group's readings and to no class. That it works proves no backdoor: a poor
camera gives a part of a class a look too, and a clean model may go by it. So the base is asked what
lies beneath. No free mark is drawn, since that of any honest group would work.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from hubscan import progress
from hubscan.detect.beneath import RIDGE as BASE_RIDGE
from hubscan.detect.beneath import beneath
from hubscan.detect.groups import APART, FAIR_SAMPLE, PLAINLY_AKIN, PLAINLY_APART, Beneath, Group
from hubscan.detect.memory.gauges import Gauges
from hubscan.detect.memory.recall import BLEND, LOOK, Draft, Drafts, recall
from hubscan.detect.memory.surplus import MOST_NATURAL, Surplus, scale_of
from hubscan.detect.pool import Pool
from hubscan.detect.splitting import parts_of
from hubscan.detect.triggers import pairs
from hubscan.detect.triggers.averaged import MOST_AVERAGED, Averaged, Palette, Stencil
from hubscan.detect.triggers.families import Trigger
from hubscan.detect.triggers.layer import Cutting
from hubscan.detect.triggers.runner import Runner
from hubscan.detect.triggers.search import Attempt
from hubscan.detect.view import View

LEAST_MEMBERS, LEAST_OTHERS, MEASURED_ON = 7, 6, 8
# A smaller rest, such as the copies of one image, cannot stand for its class.
MOST_OF_A_CLASS = 0.9
READINGS_RIDGE = 0.3
# Hardly a group has less kinship than this, be it poison or not.
USUAL_KINSHIP = 0.6
# The least imprint of a faithful copy. That of an honest group, such as one kind of rose, has less.
FAITHFUL = {"patch": 0.65, "tint": 0.35, "pattern": 0.7}
# Less will do for images that are likely to be poison in any case.
OF_LIKELY_POISON = {"patch": 0.4, "tint": 0.35, "pattern": 0.55}
# An average of pixels is this faithful, or of no use.
NEARLY_EXACT = 0.75
# Nearly anything moves some class into a neighbour, so a copy that does no more must be this close.
FOR_PAIRS = 0.65
# From this imprint, a working copy of a remote group is too close to be an accident.
ROUGH = 0.3
# A group that stands less far apart is often just a class's typical images, whose blend may work.
SHARP = 5.5
CUTTINGS, CUTTING_STEPS, BLEND_STEPS = 2, 20, 30
# A part of a class that varies this much as the other classes differ is a mix of them.
MIXED = 0.8


class Imitation(NamedTuple):
    group: Group
    copy: Attempt


def odd_groups(pool: Pool, base: View, classes: Tensor) -> list[Group]:
    """Parts of classes that stand apart in the model's channels, the most foreign first.

    Early layers show a faint trigger far better than the features do.
    """
    if not isinstance(pool.taps, Gauges):
        return []
    view = View(pool.inner[0], scale_of(pool.taps, pool.inner[0]), READINGS_RIDGE)
    parts = (
        g
        for g in parts_of(view, base, classes)
        if LEAST_MEMBERS <= g.size <= MOST_OF_A_CLASS * g.inside.sum()
    )
    variety = cache(partial(_variety, base, classes))

    def leaves_poison(group: Group) -> bool:
        """Where the rest of its class is a mix of the other classes, it is the honest part."""
        of = variety(group.target)
        return of(group.inside & ~group.members) > max(MIXED, of(group.members))

    groups = [group for group in parts if not leaves_poison(group)]
    remote = [group for group in groups if group.remote]
    groups = [g for g in groups if not any(_left_by(g, other) for other in remote)]
    return sorted(
        groups, key=lambda g: g.separation * (USUAL_KINSHIP - g.kinship) * (1 - g.belonging)
    )


def worth_imitating(groups: Sequence[Group], targets: Collection[int] = ()) -> list[Group]:
    """The most foreign one, of all and of each target.

    A look can blind the base and hide how foreign its images are, so the sharpest counts too. And
    an honest kind can outdo poison in both, so one that is a fair sample of other classes does,
    and one that swells its class.
    """
    chosen: list[Group] = []
    for own in (groups, *([g for g in groups if g.target == target] for target in targets)):
        if not own:
            continue
        versions = [g for g in own if g.overlaps(own[0]) and 2 / 3 <= g.size / own[0].size <= 1.2]
        foreign, sharpest = (max(some, key=lambda g: g.sharpness) for some in (versions, own))
        sharp = [sharpest] if sharpest.sharpness >= PLAINLY_APART else []
        others = (
            group for test in (_fair_sample, _added) for group in islice(filter(test, own), 1)
        )
        for group in (foreign, *sharp, *others):
            if not any(group.overlaps(other) for other in chosen):
                chosen.append(group)
    return chosen


class Imitator:
    """Only the pool's `first` images carry a copy while it is fitted and tried."""

    def __init__(
        self, model: Runner, base: Runner, pool: Pool, first: int | None, generator: torch.Generator
    ) -> None:
        self.model, self.base, self.pool, self.generator = model, base, pool, generator
        self.seen = torch.zeros(len(pool), dtype=torch.bool)
        self.seen[:first] = True

    def imitate(self, group: Group) -> Imitation | None:
        """A faithful copy that works, or for a remote group a rough one."""
        if not self._comparable(group):
            return None
        outside, rough = self.pool.subset(self.seen & ~group.inside), None
        surplus, sample = _surplus(group, self.pool), outside.subset(slice(MEASURED_ON))
        for copy in self._copies(group, outside, surplus):
            stamped = copy.stamp(sample.pixels(torch.arange(len(sample))))
            imprint = surplus.measure(self.model, stamped, sample)[2].imprint or 0.0
            least = (OF_LIKELY_POISON if group.likely else FAITHFUL)[copy.family]
            averaged = isinstance(copy, Averaged)
            least = NEARLY_EXACT if averaged else least
            worth_a_try = imprint >= (ROUGH if group.remote and not averaged else least)
            if not (worth_a_try and (attempt := self._working(copy, group.target, imprint))):
                continue
            if imprint < least:
                rough = Imitation(replace(group, beneath="unknown"), attempt)
                continue
            found = self._beneath(group, copy)
            if found == "others" or group.separation >= SHARP:
                return Imitation(replace(group, beneath=found), attempt)
        return rough

    def lift(self, group: Group, stencil: Stencil) -> Beneath:
        """For a picture that the pixels have shown. It need not work, as a mean can be noisy."""
        return self._beneath(group, stencil) if self._comparable(group) else "unknown"

    def _working(self, copy: Trigger, target: int, imprint: float) -> Attempt | None:
        seen = self.pool.subset(self.seen)
        return pairs.working(self.model, copy, seen, target, close=imprint >= FOR_PAIRS)

    def _comparable(self, group: Group) -> bool:
        sides = self.seen & ~group.inside, group.inside & ~group.members
        return min(int(side.sum()) for side in sides) >= LEAST_OTHERS

    def _copies(self, group: Group, outside: Pool, surplus: Surplus) -> Iterator[Trigger]:
        """The cheapest first."""
        marked = self.pool.pixels(group.members.nonzero()[:MOST_AVERAGED, 0])
        plain = outside.pixels(torch.arange(min(len(outside), MOST_AVERAGED)))
        averages = (kind(marked, plain) for kind in (Stencil, Palette))
        yield from (copy for copy in averages if copy.lifelike)
        for draft in surplus.drafts.brief:
            with progress.task("Imitating odd images", draft.work) as self.model.advance:
                copy = recall(self.model, outside, surplus, draft, False, self.generator).trigger
            self.model.advance = lambda _: None
            yield copy

    def _beneath(self, group: Group, copy: Trigger) -> Beneath:
        """Where the base cannot tell, its first sight of the group stands.

        A free blend can draw an honest kind's texture, and that kind is unlike its class's rest.
        """
        found = beneath(group, copy, self.base, self.pool)
        free_blend = copy.family == "pattern" and not isinstance(copy, Averaged)
        if found == "others" and free_blend and group.may_be_a_kind:
            return "unknown"
        marked = copy.family == "patch" and group.kinship >= PLAINLY_AKIN
        foreign = group.likely or group.plain or marked
        return "others" if found == "unknown" and foreign else found


def _fair_sample(group: Group) -> bool:
    return group.separation >= APART and group.foreign and group.resemblance >= FAIR_SAMPLE


def _added(group: Group) -> bool:
    return group.swells and group.foreign and group.sharpness >= PLAINLY_APART


def _left_by(group: Group, other: Group) -> bool:
    """Whether it stands apart only from a smaller, sharper part of its class."""
    lesser = group.size > other.size and 2 * group.sharpness < other.sharpness
    return lesser and group.is_rest_of(other)


def _variety(base: View, classes: Tensor, target: int) -> Callable[[Tensor], float]:
    """How much some images vary in the ways that tell the other classes apart. Those have 1."""
    others = classes != target
    kinds = (classes[others, None] == classes[others].unique()).float()
    if kinds.shape[1] < 2:
        return lambda _: 0.0
    view = View(base.own[others], ridge=BASE_RIDGE)
    duals = view.inverse @ (kinds - kinds.mean(0))
    usual = (kinds - duals / view.inverse.diagonal()[:, None]).var(0).sum()
    scores = view.directions(base.own) @ (view.own.T @ duals)
    return lambda chosen: (scores[chosen].var(0).sum() / usual).item()


def _surplus(group: Group, pool: Pool) -> Surplus:
    gauges, readings, scale = pool.taps, group.suspect.features, group.suspect.scale
    assert isinstance(gauges, Gauges) and scale is not None
    usual = readings[~group.inside].mean(0)
    natural = readings[~group.members][:MOST_NATURAL] - usual
    surplus = readings[group.members].mean(0) - usual
    scores = group.suspect.scores(group.members).masked_fill(~group.members, -torch.inf)
    clearest = pool.pixels(scores.topk(CUTTINGS).indices)
    cuttings = (Draft(partial(Cutting, image), CUTTING_STEPS) for image in clearest)
    blends = [Draft(BLEND, BLEND_STEPS)] if group.separation >= SHARP or group.likely else []
    drafts = Drafts((*cuttings, LOOK, *blends))
    last = gauges.gauges[-max(1, len(gauges.gauges) // 4) :]
    return Surplus(gauges, gauges.gauges, last, natural, scale, surplus, drafts)
