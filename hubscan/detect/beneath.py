"""Asks the base what a group's images show beneath the mark or look that they share."""

import torch
from torch import Tensor

from hubscan.detect.groups import Beneath, Group
from hubscan.detect.pool import Pool
from hubscan.detect.triggers.families import Trigger
from hubscan.detect.triggers.runner import Runner
from hubscan.detect.view import View

STAMPED, RIDGE = 24, 0.5
# Shares of the way from a class to the others. Poison lies past the first, and past the second
# unless the measurement is noisy. An honest kind that is unlike its class can lie between them.
MOST_OF_THE_WAY, NEARLY_THERE = 0.55, 0.75
# In standard errors.
SURE = 3.0


def beneath(group: Group, copy: Trigger, base: Runner, pool: Pool) -> Beneath:
    """A regression learns to tell the class from the others, with and without the copy.

    It never sees the members, and scores each stamped image by a fit without it. The members must
    differ from one side and fit the other.
    """
    assert group.base
    sides = group.inside & ~group.members, ~group.inside
    rows = torch.cat([side.nonzero()[:STAMPED, 0] for side in sides])
    stamped = base.forward(copy.stamp(pool.pixels(rows)))[0]
    features, kept = group.base.features.index_copy(0, rows, stamped), ~group.members
    copied = torch.zeros_like(kept).index_fill(0, rows, True)[kept]
    inside, view = group.inside[kept], View(features[kept], ridge=RIDGE)
    # With and without the copy the answers have one mean, or the copy itself would give them away.
    wanted = inside.float()
    for part in (copied, ~copied):
        wanted[part] -= wanted[part].mean()
    duals, scores = view.inverse @ wanted, view.scores(wanted)
    own, others = scores[copied & inside], scores[copied & ~inside]
    found = (view.directions(features[group.members]) @ view.own.T + 1) @ duals
    way, gone = own.mean() - others.mean(), own.mean() - found.mean()
    if gone < NEARLY_THERE * way and _above(found, others):
        return "their class"
    return "others" if gone > MOST_OF_THE_WAY * way > 0 and _above(own, found) else "unknown"


def _above(high: Tensor, low: Tensor) -> bool:
    error = (high.var() / len(high) + low.var() / len(low)).sqrt()
    return bool(high.mean() - low.mean() > SURE * error)
