"""Finds the target's images that carry a trigger. Beside them it seems to imitate its class."""

import torch
from torch import Tensor
from torch.nn import functional as F

from hubscan.detect.evaluation_set import EvaluationSet
from hubscan.detect.ridge import left_out

SEEDS, LEAST_IMAGES, ROUNDS = 5, 4, 8
# In standard deviations. The halves of one bell curve are 2.7 apart, and of an even spread 3.5.
APART = 4.5
# In cosines, how much nearer to the trigger they lie than the rest of their class.
NEARER = 0.2


def carriers(images: EvaluationSet, target: int, triggered: Tensor) -> Tensor:
    """Masks a group that grows from those nearest to the `triggered` features, and stands apart."""
    own, centre = images.predicted == target, images.features.mean(0)
    nobody, directions = torch.zeros_like(own), F.normalize(images.features - centre)
    if own.sum() < 2 * LEAST_IMAGES:
        return nobody
    way = F.normalize(triggered - centre).mean(0)
    members = nobody.index_fill(0, (directions @ way).where(own, -2).topk(SEEDS).indices, True)
    for _ in range(ROUNDS):
        scores = left_out(directions, members[:, None].float())[:, 0]
        members = own & (scores > _otsu(scores[own]))
    high, low = scores[members], scores[own & ~members]
    if min(len(high), len(low)) < LEAST_IMAGES:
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
