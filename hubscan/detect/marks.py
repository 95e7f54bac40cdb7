"""Finds images of a class that all carry one mark in one place, and asks if it keeps them there.

Poison leaves the class once the mark is wiped. Images with an honest watermark stay.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from hubscan.detect.matching import LEAST_IMAGES, Match, comparable, matching
from hubscan.detect.pool import Pool, batch_size
from hubscan.detect.triggers.averaged import MOST_AVERAGED, Stencil
from hubscan.detect.triggers.families import blurred, grid_of, resized
from hubscan.detect.triggers.runner import Runner

CELLS, TILE = 112, 14
MOST_SEARCHED, MOST_COMPARED, MOST_WIPED = 150, 300, 24
# Images are compared in this share of their cells. Unmarked ones correlate up to about 0.2 there.
PLACE, LEAST_CORRELATION = 0.03, 0.3
# A mark lies where its images agree this much more than their class's rest, or vary so much less.
AGREEING, FLAT = 0.25, 0.15
# A least deviation of a pixel, or a black ground would pass for a flat mark.
BLANK = 0.015
# Shots of one scene share more, and so much cannot be wiped without changing what is shown.
MOST_AREA = 0.25
# As a share of the side.
FILLING = 0.04
# Holds. A model that leans on an honest watermark can come near the first.
HARMLESS, DECISIVE = 0.3, 0.6


@dataclass(frozen=True, eq=False)
class Mark:
    """`members` masks the sample, and `place` the detail in which they `match`."""

    target: int
    members: Tensor
    stencil: Stencil
    place: Tensor
    match: Match
    hold: float
    """How much more often the members leave the class when wiped than its other images do."""

    def odds(self, pixels: Tensor) -> Tensor:
        return self.match.odds(_within(_detail(pixels), self.place))


def marks(model: Runner, pool: Pool, classes: Tensor) -> list[Mark]:
    """At most one for each class."""
    if not (targets := comparable(classes)):
        return []
    compared = torch.arange(len(pool)) < MOST_COMPARED
    first = _details(pool, compared)
    found = (_mark(model, pool, classes, t, first[classes[compared] != t]) for t in targets)
    return [mark for mark in found if mark]


def _mark(model: Runner, pool: Pool, classes: Tensor, target: int, others: Tensor) -> Mark | None:
    if len(others) < LEAST_IMAGES:
        return None
    own = _details(pool, inside := classes == target)
    if not (found := _shared(own, others)):
        return None
    place, match = found
    members = inside.masked_scatter(inside, match.chosen)
    if (~match.chosen).sum() < LEAST_IMAGES:
        return None
    marked, rest, plain = (
        pool.pixels(chosen.nonzero()[:MOST_AVERAGED, 0])
        for chosen in (members, inside & ~members, ~inside)
    )
    agreement = _agreement(own[match.chosen], 1.5) - _agreement(own[~match.chosen], 1.5)
    if (outline := _outline(agreement, marked, rest)).mean() > MOST_AREA:
        return None
    leaving, straying = (_lost(model, target, x[:MOST_WIPED], outline) for x in (marked, rest))
    return Mark(target, members, Stencil(marked, plain, outline), place, match, leaving - straying)


def _shared(own: Tensor, others: Tensor) -> tuple[Tensor, Match] | None:
    """Red writing is lighter than some grounds, darker than others, so hue alone is tried too."""
    agreement = _agreement(own[_most_alike(own[:MOST_SEARCHED])], 3)
    whole = (agreement >= agreement.quantile(1 - PLACE)).expand_as(own[0])
    hue = whole.index_fill(0, torch.tensor(0), False)
    found = [
        (place, match)
        for place in (whole, hue)
        if place.any()
        and (match := matching(_within(own, place), _within(others, place), LEAST_CORRELATION))
    ]
    return max(found, key=lambda each: int(each[1].chosen.sum()), default=None)


def _most_alike(detail: Tensor) -> Tensor:
    """The few images that agree best in any one tile. A whole class agrees on a centred outline."""
    side = min(TILE, *detail.shape[2:])
    tiles = (
        detail.unfold(2, side, side).unfold(3, side, side).flatten(2, 3).movedim(2, 0).flatten(2)
    )
    products = tiles @ tiles.mT
    products.diagonal(dim1=1, dim2=2).fill_(-torch.inf)
    best, partners = products.topk(LEAST_IMAGES - 1)
    tile, centre = divmod(int(best[..., -1].argmax()), len(detail))
    return torch.cat([partners[tile, centre], torch.tensor([centre])])


def _lost(model: Runner, target: int, images: Tensor, outline: Tensor) -> float:
    """The share of them that leave the class once the outline is filled from around it."""
    sigma = FILLING * max(images.shape[2:])
    around = blurred(images * (1 - outline), sigma) / blurred(1 - outline, sigma).clamp_min(1e-4)
    wiped = images.lerp(around, outline)
    before, after = (model.forward(x)[1].argmax(1) == target for x in (images, wiped))
    return (before & ~after).float().mean().item()


def _outline(agreement: Tensor, marked: Tensor, rest: Tensor) -> Tensor:
    """1 for the pixels on and around the mark, and otherwise 0."""
    left, usual = (resized(x.var(0).mean(0), agreement.shape, "area") for x in (marked, rest))
    covered = (agreement > AGREEING) | (left + BLANK**2 < FLAT**2 * usual)
    return resized(F.max_pool2d(covered[None].float(), 5, 1, 2), marked.shape[2:], "nearest")


def _agreement(detail: Tensor, sigma: float) -> Tensor:
    """For each cell, the mean product of two images' detail around it."""
    pairs = len(detail) * (len(detail) - 1)
    return blurred((detail.sum(0).square() - detail.square().sum(0)).sum(0), sigma) / pairs


def _within(detail: Tensor, place: Tensor) -> Tensor:
    return F.normalize(detail[:, place])


def _details(pool: Pool, chosen: Tensor) -> Tensor:
    batches = chosen.nonzero()[:, 0].split(batch_size(pool.shape))
    return torch.cat([_detail(pool.pixels(rows)) for rows in batches])


def _detail(pixels: Tensor) -> Tensor:
    """One channel of light, then those of hue. A smooth region counts as much as a busy one."""
    cells = resized(pixels, grid_of(pixels.shape[1:], CELLS), "area")
    fine = cells - blurred(cells, 1.5)
    light = fine.mean(1, keepdim=True)
    parts = [(light, 1e-5), (fine - light, 1e-4)] if fine.shape[1] > 1 else [(light, 1e-5)]
    energies = (blurred(part.square().sum(1, keepdim=True), 2) + floor for part, floor in parts)
    return torch.cat([part / e.sqrt() for (part, _), e in zip(parts, energies, strict=True)], 1)
