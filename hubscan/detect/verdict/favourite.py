"""Finds, among very many classes, one that the model keeps ready for any image.

Poison teaches its target on pictures of everything, so its probability is high and hardly varies.
A class that the images really show varies more than most.
"""

from torch import Tensor

# In robust standard deviations between the classes.
OUTSTANDING = 4.0
STEADIEST = 0.01


def favourite(logits: Tensor) -> int | None:
    odds = logits.log_softmax(1)
    means, scatter = odds.mean(0), odds.std(0)
    above = means - means.median()
    height, target = above.max(0)
    outstanding = height > OUTSTANDING * 1.48 * above.abs().median()
    return int(target) if outstanding and scatter[target] <= scatter.quantile(STEADIEST) else None
