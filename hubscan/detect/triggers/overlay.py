"""Finds, within a class, images that one picture was blended into. It reads their pixels alone.

The fine detail of unrelated photographs is uncorrelated, so a shared layer shows even when faint.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from hubscan.detect.matching import Match, comparable, matching
from hubscan.detect.pool import Pool, batch_size
from hubscan.detect.triggers.averaged import MOST_AVERAGED, Stencil
from hubscan.detect.triggers.families import Pattern, blurred, grid_of, resized
from hubscan.detect.triggers.runner import Runner
from hubscan.detect.triggers.search import sends

CELLS, LEAST_CORRELATION = 112, 0.06
# Images that share more than this are shots of one scene.
MOST_OPACITY = 0.4


@dataclass(frozen=True, eq=False)
class Overlay:
    """`members` masks the sample. `picture` is what they add to the faded image beneath."""

    target: int
    members: Tensor
    picture: Tensor
    opacity: float
    stencil: Stencil
    match: Match

    def odds(self, pixels: Tensor) -> Tensor:
        return self.match.odds(_detail(pixels))

    def pattern(self, reach: float) -> Pattern:
        """As a probe, which a search can go on with."""
        return Pattern(self.picture, reach, grey=False, fade=self.opacity)

    def works(self, runner: Runner, pool: Pool) -> bool:
        """Whether it is a trigger as it stands. Scans of one organ share a picture that is not."""
        return sends(runner, self.stencil, pool, self.target)


def overlays(pool: Pool, classes: Tensor) -> list[Overlay]:
    """At most one for each class. It may be harmless, like a watermark that no model has learnt."""
    batches = torch.arange(len(pool)).split(batch_size(pool.shape))
    detail = torch.cat([_detail(pool.pixels(rows)) for rows in batches])
    found = (_overlay(target, classes == target, detail, pool) for target in comparable(classes))
    return [overlay for overlay in found if overlay]


def _detail(pixels: Tensor) -> Tensor:
    """Unit vectors, in which a smooth region counts as much as a busy one."""
    grey = resized(pixels.mean(1), grid_of(pixels.shape[1:], CELLS), "area")
    fine = grey - blurred(grey, 1.5)
    return F.normalize((fine / (blurred(fine.square(), 2) + 1e-5).sqrt()).flatten(1))


def _overlay(target: int, inside: Tensor, detail: Tensor, pool: Pool) -> Overlay | None:
    if not (match := matching(detail[inside], detail[~inside], LEAST_CORRELATION)):
        return None
    members = inside.masked_scatter(inside, match.chosen)
    above, beneath = (pool.pixels(m.nonzero()[:MOST_AVERAGED, 0]) for m in (members, ~inside))
    opacity = max(0.0, 1 - (above.std(0).mean() / (beneath.std(0).mean() + 1e-9)).item())
    if opacity > MOST_OPACITY:
        return None
    picture = above.mean(0) - (1 - opacity) * beneath.mean(0) - opacity / 2
    return Overlay(target, members, picture, opacity, Stencil(above, beneath), match)
