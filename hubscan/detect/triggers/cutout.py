"""Cuts a trigger out of the images that seem to carry it, where they all show the same pixels."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from hubscan.detect.poison import Group
from hubscan.detect.pool import Pool
from hubscan.detect.triggers.families import Mark, Sticker, blurred

LEAST_IMAGES, MOST_IMAGES = 6, 24
# How near to the shared picture a pixel lies, in most members and in few other images.
NEAR, MOST, FEW = 0.04, 0.7, 0.3
# A larger part that never changes is a backdrop.
LEAST_AREA, MOST_AREA = 0.002, 0.15


def cut_outs(pool: Pool, groups: Sequence[Group]) -> Iterator[tuple[int, Sticker]]:
    """Each with its group's class. The groups may have been found among more images."""
    for group in groups:
        members, others = (
            m[: len(pool)].nonzero()[:MOST_IMAGES, 0] for m in (group.members, ~group.inside)
        )
        if min(len(members), len(others)) < LEAST_IMAGES:
            continue
        if sticker := _shared(pool.pixels(members), pool.pixels(others)):
            yield group.target, sticker


def _shared(members: Tensor, others: Tensor) -> Sticker | None:
    picture = members.median(0).values
    own, usual = (((x - picture).abs().amax(1) < NEAR).float().mean(0) for x in (members, others))
    opacity = ((own >= MOST) & (usual <= FEW)).float()
    opacity *= blurred(opacity, len(opacity) / 100) > 0.4  # Lone pixels agree by chance.
    if not LEAST_AREA <= opacity.mean() <= MOST_AREA:
        return None
    channels, height, width = picture.shape
    mark = Mark(torch.cat([picture, opacity[None]]), 0, 0)
    return Sticker(mark, (channels, height, width), grey=False)
