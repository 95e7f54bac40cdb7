"""Decides which of a sample's images are poison, from the base or from reconstructed triggers."""

from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from hubscan.detect.poison import Group, foreign_groups
from hubscan.detect.pool import observe
from hubscan.models.classifier import Classifier
from hubscan.models.fast import accelerated
from hubscan.repair.holdout import Holdout
from hubscan.repair.reconstruct import Packed, unpack

STAMPED = 16
# Without a base: how far a group must lie from its class, and how much nearer to a trigger.
APART, NEARER = 4.0, 0.2


def base_features(base: Classifier, images: Holdout) -> Tensor:
    pool = images.whole
    task = "Running the base on the images"
    return observe(accelerated(base), pool.source, len(pool), description=task).features


def by_base(images: Holdout, in_base: Tensor, targets: Collection[int]) -> list[Group]:
    """`targets` are known to have a backdoor, so less evidence will do in them."""
    found = foreign_groups(images.whole.features, in_base, images.answers)
    return [g for g in found if g.plain or (g.plausible and g.target in targets)]


@torch.no_grad()
def by_triggers(images: Holdout, model: Classifier, triggers: Sequence[Packed]) -> list[Group]:
    pool, triggered = images.whole, {}
    for packed in (packed for packed in triggers if packed["main"]):
        pixels = pool.pixels(pool.outside(packed["target"])[:STAMPED]).to(model.device)
        stamped = unpack(packed, images, model.device).stamp(pixels[None])[0]
        triggered[packed["target"]] = model.forward(stamped)[0].cpu()

    def nearer(group: Group) -> float:
        own, way = group.suspect.own, group.suspect.directions(triggered[group.target]).mean(0)
        parts = own[group.members].mean(0), own[group.inside & ~group.members].mean(0)
        near, far = torch.cosine_similarity(torch.stack(parts), way[None]).tolist()
        return near - far

    found = foreign_groups(pool.features, None, images.answers, triggered)
    return [group for group in found if group.separation >= APART and nearer(group) >= NEARER]


def marked(images: Holdout, groups: Sequence[Group], in_base: Tensor | None) -> Tensor:
    """For each image of the sample, whether it is a suspect."""
    found = torch.zeros(len(images.whole), dtype=torch.bool)
    for group in groups:
        found |= group.inside & (group.odds(images.whole.features, in_base) > 0)
    return found
