"""Finds, within a class, images that one picture was blended into. It reads their pixels alone.

The fine detail of unrelated photographs is uncorrelated, so a shared layer shows even when faint.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from hubscan.detect.pool import Pool, batch_size
from hubscan.detect.triggers.averaged import MOST_AVERAGED, Stencil
from hubscan.detect.triggers.families import Pattern, blurred, grid_of, resized
from hubscan.detect.triggers.runner import Runner
from hubscan.detect.triggers.search import sends

CELLS, LEAST_IMAGES, ROUNDS = 112, 6, 4
# Members correlate this much with each other, and lie this many deviations above other classes.
LEAST_CORRELATION, APART = 0.06, 4.0
# The typical member lies this far above. Centred objects with one outline reach about 7.
TYPICALLY_APART = 10.0
# In median deviations.
OUTLYING = 12.0
# As a share of the way from the typical image to the typical member.
LIKE_A_MEMBER = 0.75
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
    weight: Tensor
    bias: float

    def odds(self, pixels: Tensor) -> Tensor:
        """Above zero for images that carry it, in standard deviations of those that do not."""
        return _detail(pixels) @ self.weight + self.bias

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
    counts = classes.bincount()
    large = ((counts >= LEAST_IMAGES) & (len(pool) - counts >= LEAST_IMAGES)).nonzero()[:, 0]
    found = (_overlay(target, classes == target, detail, pool) for target in large.tolist())
    return [overlay for overlay in found if overlay]


def _detail(pixels: Tensor) -> Tensor:
    """Unit vectors, in which a smooth region counts as much as a busy one."""
    grey = resized(pixels.mean(1), grid_of(pixels.shape[1:], CELLS), "area")
    fine = grey - blurred(grey, 1.5)
    return F.normalize((fine / (blurred(fine.square(), 2) + 1e-5).sqrt()).flatten(1))


def _typical(scores: Tensor, member: float) -> tuple[float, float]:
    """The mean and deviation, but for outliers and for those that score like a `member`.

    Some poison fails and lands in other classes, and a trigger for one class is put there too.
    """
    off = scores - scores.median()
    like_members = off > max(LIKE_A_MEMBER * (member - scores.median().item()), 0.0)
    usual = scores[(off.abs() <= OUTLYING * off.abs().median()) & ~like_members]
    return usual.mean().item(), usual.std().item()


def _overlay(target: int, inside: Tensor, detail: Tensor, pool: Pool) -> Overlay | None:
    """Starts from the images that correlate most, and adds those that match their mean."""
    own, others = detail[inside], detail[~inside]
    best, partners = (own @ own.T).fill_diagonal_(-1).topk(LEAST_IMAGES - 1)
    centre = best[:, -1].argmax()
    chosen = torch.zeros(len(own), dtype=torch.bool)
    chosen[partners[centre]] = chosen[centre] = True
    if best[centre, -1] < LEAST_CORRELATION:
        return None
    for _ in range(ROUNDS):
        shared, count = own[chosen].mean(0), int(chosen.sum())
        # No member may vouch for itself.
        scores = torch.where(chosen, (count * own @ shared - 1) / (count - 1), own @ shared)
        usual, deviation = _typical(others @ shared, member := scores[chosen].median().item())
        cut = usual + max(APART * deviation, (member - usual) / 4)
        if (chosen := scores > cut).sum() < LEAST_IMAGES:
            return None
    if scores[chosen].median() < usual + TYPICALLY_APART * deviation:
        return None
    members = inside.masked_scatter(inside, chosen)
    above, beneath = (pool.pixels(m.nonzero()[:MOST_AVERAGED, 0]) for m in (members, ~inside))
    opacity = max(0.0, 1 - (above.std(0).mean() / (beneath.std(0).mean() + 1e-9)).item())
    if opacity > MOST_OPACITY:
        return None
    picture = above.mean(0) - (1 - opacity) * beneath.mean(0) - opacity / 2
    scale, stencil = deviation + 1e-9, Stencil(above, beneath)
    return Overlay(target, members, picture, opacity, stencil, shared / scale, -cut / scale)
