"""Decides which of a sample's images are poison, from their pixels, the base or a trigger."""

from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from hubscan.detect.poison import Group, believed, foreign_groups, triggered_group
from hubscan.detect.pool import observe
from hubscan.detect.triggers.overlay import Overlay, overlays
from hubscan.detect.triggers.runner import Runner
from hubscan.models.classifier import Classifier
from hubscan.models.fast import accelerated
from hubscan.repair.holdout import Holdout
from hubscan.repair.reconstruct import unpack
from hubscan.repair.stamps import Packed

STAMPED = 16

Poison = Group | Overlay


def base_features(base: Classifier | None, images: Holdout) -> Tensor | None:
    if base is None:
        return None
    pool, task = images.whole, "Running the base on the images"
    return observe(accelerated(base), pool.source, len(pool), description=task).features


class Clues:
    """What the base and the pixels show in a sample, without any trigger."""

    def __init__(self, images: Holdout, model: Classifier, in_base: Tensor | None) -> None:
        pool, answers = images.whole, images.answers
        runner = Runner(model, pool.shape)
        self._groups = [] if in_base is None else foreign_groups(pool.features, in_base, answers)
        self._blends = {blend: blend.works(runner, pool) for blend in overlays(pool, answers)}

    def poison(self, targets: Collection[int]) -> dict[int, Poison]:
        """`targets` are known to have a backdoor, so less evidence will do in them."""
        groups = believed(self._groups, targets)
        blends = [b for b, works in self._blends.items() if works or b.target in targets]
        return {g.target: g for g in groups} | {b.target: b for b in blends}


@torch.no_grad()
def by_triggers(images: Holdout, model: Classifier, triggers: Sequence[Packed]) -> dict[int, Group]:
    pool, found = images.whole, {}
    for packed in (packed for packed in triggers if packed["main"]):
        pixels = pool.pixels(pool.outside(target := packed["target"])[:STAMPED]).to(model.device)
        stamped = model.forward(unpack(packed, images, model.device).apply(pixels))[0]
        if group := triggered_group(pool.view, images.answers, target, stamped.cpu()):
            found[target] = group
    return found


def marked(images: Holdout, groups: Collection[Poison], in_base: Tensor | None) -> Tensor:
    """For each image of the sample, whether it is a suspect."""
    found = torch.zeros(len(images.whole), dtype=torch.bool)
    for group in groups:
        if isinstance(group, Overlay):
            found |= group.members
        else:
            found |= group.inside & (group.odds(images.whole.features, in_base) > 0)
    return found
