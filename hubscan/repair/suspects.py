"""Decides which of a sample's images are poison, from their pixels, the base or a trigger."""

from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from hubscan.detect.clues import Clues, Poison
from hubscan.detect.groups import Group
from hubscan.detect.splitting import triggered_group
from hubscan.detect.triggers.runner import Runner
from hubscan.models.classifier import Classifier
from hubscan.repair.holdout import Holdout
from hubscan.repair.reconstruct import unpack
from hubscan.repair.stamps import Packed

STAMPED = 16
# An honest kind can be nearer to a trigger than the rest of its class, as colourful pages are to a
# sticker. Poison is also this close to it.
CLOSE = 0.5


@torch.no_grad()
def by_triggers(
    images: Holdout, model: Classifier, triggers: Sequence[Packed], clues: Clues
) -> dict[int, Group]:
    pool, found = images.whole, {}
    runner = Runner(model, pool.shape)
    plausible, base = [group for group in clues.groups if group.plausible], clues.base_view
    for packed in (packed for packed in triggers if packed["main"]):
        pixels = pool.pixels(pool.outside(target := packed["target"])[:STAMPED]).to(model.device)
        stamped = runner.forward(unpack(packed, images, model.device).apply(pixels))[0]
        group = triggered_group(pool.view, images.answers, target, stamped, plausible, base, CLOSE)
        if group:
            found[target] = group
    return found


def marked(images: Holdout, groups: Collection[Poison], clues: Clues) -> Tensor:
    """For each image of the sample, whether it is a suspect."""
    found = torch.zeros(len(pool := images.whole), dtype=torch.bool)
    for group in groups:
        if isinstance(group, Group):
            found |= group.inside & (group.odds(pool.features, clues.in_base, pool.inner[0]) > 0)
        else:
            found |= group.members
    return found
