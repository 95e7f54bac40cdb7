"""The reference model: one of the same task that never saw the suspect's training set."""

from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional as F

from hubscan.detect.evaluation_set import EvaluationSet, observe, usual_margin
from hubscan.detect.ridge import fit_head
from hubscan.detect.runner import Runner
from hubscan.models.classifier import Classifier

LEAST_FOR_A_CLASS = 3


class Reference:
    """The base, with a head that is fitted to the suspect's logits on the first `fitted` images.

    With too few images of each class to fit one, the suspect's own head stays.
    """

    def __init__(self, base: Classifier, images: EvaluationSet, fitted: int) -> None:
        self.runner, self.images, self.fitted = Runner(base, images.shape), images, fitted
        task = "Running the base on the images"
        self.features = observe(base, images.source, images.rows, description=task).features
        if fitted >= LEAST_FOR_A_CLASS * base.num_classes:
            self.head = fit_head(self.features[:fitted], images.logits[:fitted])
        else:
            weight, bias = base.affine()
            self.head = weight.float().cpu(), bias.float().cpu()

    def logits(self, pixels: Tensor) -> Tensor:
        return F.linear(self.runner.forward(pixels)[0], *self.head)

    def before(self, some: EvaluationSet) -> Tensor:
        """Its logits for some of the images, without a trigger."""
        return self._logits[torch.searchsorted(self.images.rows, some.rows)]

    @property
    def usual_margin(self) -> float:
        return usual_margin(self._logits[self.fitted :])

    @property
    def agreement(self) -> float:
        """How often it gives the suspect's answer, on images that it was not fitted on."""
        same = self._logits.argmax(1) == self.images.predicted
        return round(same[self.fitted :].float().mean().item(), 3)

    @property
    def is_the_suspect(self) -> bool:
        """As it is where only the head was trained, and there are too few images for another."""
        return torch.allclose(self._logits, self.images.logits, atol=1e-3)

    @cached_property
    def _logits(self) -> Tensor:
        return F.linear(self.features, *self.head)
