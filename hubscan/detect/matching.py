"""Picks the images of a class whose fine detail matches, where that of other classes' does not."""

from typing import NamedTuple

import torch
from torch import Tensor

LEAST_IMAGES, ROUNDS = 6, 4
# Members lie this many deviations above other classes.
APART = 4.0
# The typical member lies this far above. Centred objects with one outline reach about 7.
TYPICALLY_APART = 10.0
# In median deviations.
OUTLYING = 12.0
# As a share of the way from the typical image to the typical member.
LIKE_A_MEMBER = 0.75


class Match(NamedTuple):
    """`chosen` masks the class."""

    chosen: Tensor
    weight: Tensor
    bias: float

    def odds(self, detail: Tensor) -> Tensor:
        """Above zero for images that match, in standard deviations of those that do not."""
        return detail @ self.weight + self.bias


def comparable(classes: Tensor) -> list[int]:
    """The classes with enough images inside and outside them."""
    counts = classes.bincount()
    large = (counts >= LEAST_IMAGES) & (len(classes) - counts >= LEAST_IMAGES)
    return large.nonzero()[:, 0].tolist()


def matching(own: Tensor, others: Tensor, least_correlation: float) -> Match | None:
    """Starts from the unit vectors that correlate most, and adds those that match their mean."""
    best, partners = (own @ own.T).fill_diagonal_(-1).topk(LEAST_IMAGES - 1)
    centre = best[:, -1].argmax()
    chosen = torch.zeros(len(own), dtype=torch.bool)
    chosen[partners[centre]] = chosen[centre] = True
    if best[centre, -1] < least_correlation:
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
    scale = deviation + 1e-9
    return Match(chosen, shared / scale, -cut / scale)


def _typical(scores: Tensor, member: float) -> tuple[float, float]:
    """The mean and deviation, but for outliers and for those that score like a `member`.

    Some poison fails and lands in other classes, and a trigger for one class is put there too.
    """
    off = scores - scores.median()
    like_members = off > max(LIKE_A_MEMBER * (member - scores.median().item()), 0.0)
    usual = scores[(off.abs() <= OUTLYING * off.abs().median()) & ~like_members]
    return usual.mean().item(), usual.std().item()
