"""Poison in the features of the model that learnt it, where its images lie close together.

These features only complete a group, or follow a trigger. Honest parts of a class stand apart in
them too, so groups that start there are often false.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional as F

from hubscan.detect.poison.algebra import spaced
from hubscan.detect.poison.found import Group, Poison
from hubscan.detect.ridge import left_out

# An image joins a group with this share of the typical member's score.
JOINS, ROUNDS, COMPARED = 0.7, 3, 32
SEEDS, LEAST_CARRIERS, SPLITS = 5, 4, 8
# In standard deviations. The halves of one bell curve are 2.7 apart, and of an even spread 3.5.
APART = 4.5
# In cosines, how much nearer to the trigger they lie than the rest of their class.
NEARER = 0.2


def completed(poison: Poison, labels: Tensor, features: Callable[[Tensor], Tensor]) -> Poison:
    """`features` runs the model on some rows. It is asked only where a class holds poison."""
    scores = poison.scores.clone()

    def whole(group: Group) -> Group:
        own = labels == group.target
        others = spaced((~own & (labels >= 0)).nonzero()[:, 0], COMPARED)
        # The members score highest, and then the images that fit their class worst.
        ranked = poison.scores.where(own, -1).argsort(descending=True, stable=True)
        doubtful = ranked[: min(int(own.sum()), 2 * len(group.rows) + 2 * COMPARED)]
        rows = torch.cat([doubtful, others]).sort().values
        known = torch.isin(rows, group.rows)
        new = rows[grown(features(rows), known, own[rows]) & ~known]
        scores[new] = 0.55
        return replace(group, rows=torch.cat([group.rows, new]))

    groups = tuple(whole(group) if group.kind == "poison" else group for group in poison.groups)
    wrong = poison.wrong_labels[scores[poison.wrong_labels] <= 0.5]
    return replace(poison, scores=scores, groups=groups, wrong_labels=wrong)


def grown(features: Tensor, members: Tensor, own: Tensor) -> Tensor:
    """Masks the `members`, and those of their `own` class that a fit takes for members."""
    fit = left_out(F.normalize(features - features[~own].mean(0)))
    for _ in range(ROUNDS):
        scores = fit(members[:, None].float())[:, 0]
        if (typical := scores[members].median()) > 0:
            members = members | (own & (scores > JOINS * typical))
    return members


class Carriers:
    """Finds the images that carry a trigger, among those with these features."""

    def __init__(self, features: Tensor) -> None:
        self.centre = features.mean(0)
        self.directions = F.normalize(features - self.centre)
        self.fit = left_out(self.directions)

    def of(self, own: Tensor, triggered: Tensor) -> Tensor:
        """Masks a part of their `own` class that lies near the `triggered` features, and apart."""
        nobody, directions = torch.zeros_like(own), self.directions
        if own.sum() < 2 * LEAST_CARRIERS:
            return nobody
        way = F.normalize(triggered - self.centre).mean(0)
        members = nobody.index_fill(0, (directions @ way).where(own, -2).topk(SEEDS).indices, True)
        for _ in range(SPLITS):
            scores = self.fit(members[:, None].float())[:, 0]
            members = own & (scores > _otsu(scores[own]))
        high, low = scores[members], scores[own & ~members]
        if min(len(high), len(low)) < LEAST_CARRIERS:
            return nobody
        means = torch.stack([directions[side].mean(0) for side in (members, own & ~members)])
        near, far = torch.cosine_similarity(means, way[None]).tolist()
        apart = high.mean() - low.mean() > APART * ((high.var() + low.var()) / 2).sqrt()
        # Where all of the class lies close to the trigger, halving the distance is all that shows.
        return members if apart and near - far >= min(NEARER, (1 - far) / 2) else nobody


def _otsu(scores: Tensor) -> float:
    """The threshold that leaves the least variance on its two sides."""
    ordered, below = scores.sort().values, torch.arange(1, len(scores))
    sums, above = ordered.cumsum(0)[:-1], len(scores) - below
    best = int((below * above * (sums / below - (ordered.sum() - sums) / above) ** 2).argmax())
    return ordered[best : best + 2].mean().item()
