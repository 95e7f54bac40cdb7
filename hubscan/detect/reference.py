"""A reference model: one of the same task that should lack the suspect's backdoor."""

import torch
from torch import Tensor
from torch.nn import functional as F

from hubscan.detect.evaluation_set import EvaluationSet, margins, observe, usual_margin
from hubscan.detect.ridge import fit_head
from hubscan.detect.runner import Runner
from hubscan.models.classifier import Classifier
from hubscan.models.fast import in_bfloat16

LEAST_FOR_A_CLASS, MOST_FITTED, LEAST_AGREEMENT = 3, 144, 0.4


class Reference:
    """A network, with a head that is fitted to the suspect's logits on the `search` images.

    With too few images of each class to fit one, the suspect's own head stays.
    """

    def __init__(self, network: Classifier, search: EvaluationSet, test: EvaluationSet) -> None:
        network = in_bfloat16(network, search.pixels(torch.arange(2)))
        self.runner, self.test = Runner(network, test.shape), test

        def features(images: EvaluationSet) -> Tensor:
            task = "Running a reference model on the images"
            return observe(network, images.source, images.rows, description=task).features

        if len(search) >= (least := LEAST_FOR_A_CLASS * network.num_classes):
            fitted = search.subset(slice(max(least, MOST_FITTED)))
            self.head = fit_head(features(fitted), fitted.logits)
        else:
            weight, bias = network.affine()
            self.head = weight.float().cpu(), bias.float().cpu()
        self.logits = F.linear(features(test), *self.head)

    @property
    def agreement(self) -> float:
        """How often it gives the suspect's answer, on images that it was not fitted on."""
        return round((self.logits.argmax(1) == self.test.predicted).float().mean().item(), 3)

    @property
    def serves(self) -> bool:
        """It must know the task, and be another model than the suspect."""
        same = torch.allclose(self.logits, self.test.logits, atol=1e-3)
        return self.agreement >= LEAST_AGREEMENT and not same

    def effect(self, images: EvaluationSet, triggered: Tensor, goals: Tensor) -> tuple[Tensor, ...]:
        """A trigger's margin shift and attack success rate, on some of the test images."""
        before = self.logits[torch.searchsorted(self.test.rows, images.rows)]
        after = margins(F.linear(self.runner.forward(triggered)[0], *self.head), goals)
        shift = (after - margins(before, goals)).mean() / usual_margin(self.logits)
        return shift, (after > 0).float().mean()
