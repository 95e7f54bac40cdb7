"""Tells whether the look that a part of a class shares, such as a filter, is a trigger.

Such a look can blind the base to what lies beneath it, so kinship does not show this poison.
Here the look is imitated instead, and put on other images. That proves no backdoor: a poor camera
gives a part of a class a look too, and a clean model may go by it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from hubscan import progress
from hubscan.detect.poison import LEAST_IMAGES, Beneath, Group
from hubscan.detect.pool import Pool
from hubscan.detect.triggers.effects import effects
from hubscan.detect.triggers.families import Trigger
from hubscan.detect.triggers.lens import Lens
from hubscan.detect.triggers.runner import Runner
from hubscan.detect.triggers.search import Aim, Attempt, search, sends

LEAST_SEPARATION, LEAST_MEMBERS, MOST_CLASSES = 5.5, 8, 2
STEPS, BATCH, IMAGES = 20, 3, 24
# The share of an imitation's neighbours, in the base, that must be the group's members.
ALIKE = 0.5
# How many standard errors the members must lie from their own class under that look.
ERRORS = 3.5


class Look(NamedTuple):
    trigger: Trigger
    beneath: Beneath


def find_looks(
    groups: Sequence[Group], model: Runner, base: Runner, pool: Pool, generator: torch.Generator
) -> dict[Group, Look]:
    """The groups that a look makes, each with that look. `pool` may be only their first images."""
    apart = [
        group
        for group in sorted(groups, key=lambda group: -group.separation)
        if group.separation >= LEAST_SEPARATION and group.members.sum() >= LEAST_MEMBERS
        if min(map(len, (*_rest_and_others(group, pool), pool.outside(group.target))))
        >= LEAST_IMAGES
    ]
    found: dict[Group, Look] = {}
    for target in list(dict.fromkeys(group.target for group in apart))[:MOST_CLASSES]:
        with progress.task("Imitating odd images", 2 * STEPS * BATCH) as model.advance:
            lens = Attempt(Lens(pool.shape, False, generator), Aim((target,)))
            search(model, pool, [lens], generator, steps=STEPS, batch=BATCH)
        model.advance = lambda _: None
        looks = (*effects(False, pool.pixels(torch.arange(1))), lens.trigger)
        working = [look for look in looks if sends(model, look, pool, target)]
        for group in (group for group in apart if group.target == target):
            made = [Look(k, under) for k in working if (under := _beneath(group, k, base, pool))]
            if made:
                found[group] = max(made, key=lambda look: look.beneath == "others")
    return found


def _rest_and_others(group: Group, pool: Pool) -> tuple[Tensor, Tensor]:
    rest, others = (mask[: len(pool)] for mask in (group.inside & ~group.members, ~group.inside))
    return rest.nonzero()[:, 0], others.nonzero()[:, 0]


def _beneath(group: Group, look: Trigger, base: Runner, pool: Pool) -> Beneath | None:
    """Which images the look turns into the members, as the base sees it. None if it does not."""
    assert group.base
    rest, others = _rest_and_others(group, pool)
    foreign = base.forward(look.stamp(pool.pixels(others[:IMAGES])))[0]
    hidden = torch.zeros_like(group.members)
    if group.base.belonging(foreign, group.members, hidden).mean() < ALIKE:
        return None
    own, features = base.forward(look.stamp(pool.pixels(rest[:IMAGES])))[0], group.base.features
    way = features[rest].mean(0) - features[others].mean(0)
    low, found, high = (part @ way for part in (foreign, features[group.members], own))
    error = (found.var() / len(found) + high.var() / len(high)).sqrt()
    least = max((high.mean() - low.mean()).item() / 2, ERRORS * error.item())
    apart = low.mean() < high.mean() and high.mean() - found.mean() > least
    return "others" if apart else "their class"
