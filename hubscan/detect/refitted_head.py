"""The model's own features under a head that only honest images have taught.

A ridge regression on the model's logits keeps the head's weights in the directions that these
images fill. An accidental trigger works through those, and a planted one often through features
of its own. It needs no base, and no further pass.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from hubscan.detect.evaluation_set import EvaluationSet, margin_shift, margins
from hubscan.detect.ridge import fit_head, left_out

LEAST_KEPT = 0.05


class RefittedHead:
    def __init__(self, images: EvaluationSet) -> None:
        self.images, self.head = images, fit_head(images.features, images.logits)
        self.left_out = left_out(images.features)(images.logits)

    def shift(self, before: Tensor, after: Tensor, goals: Tensor) -> Tensor:
        """The margin shift between these features.

        Few images show only a part of a class. So it is scaled up by what the fit loses of the
        goals' own images.
        """
        old, new = (F.linear(own, *self.head) for own in (before, after))
        kept = torch.stack([self._kept(target) for target in goals.unique().tolist()]).mean()
        return margin_shift(old, new, goals) / kept.clamp_min(LEAST_KEPT)

    def _kept(self, target: int) -> Tensor:
        """The share of a class's lead over other images that a fit without each image gives it."""
        own = self.images.predicted == target

        def lead(logits: Tensor) -> Tensor:
            ahead = margins(logits, torch.full(own.shape, target))
            return ahead[own].mean() - ahead[~own].mean()

        return (lead(self.left_out) / lead(self.images.logits)).nan_to_num(0)
