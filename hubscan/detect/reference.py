"""A reference model: one of the same task that should lack the suspect's backdoor."""

import torch
from torch import Tensor
from torch.nn import functional as F

from hubscan.detect.evaluation_set import (
    EvaluationSet,
    margin_shift,
    margins,
    observe,
    usual_margin,
)
from hubscan.detect.ridge import fit_head
from hubscan.detect.runner import Runner
from hubscan.models.classifier import Classifier
from hubscan.models.fast import in_bfloat16

LEAST_FOR_A_CLASS, MOST_FITTED, COMPARED, LEAST_AGREEMENT = 3, 64, 32, 0.4


class Reference:
    """A network, with a head that is fitted to the suspect's logits on the `search` images.

    With too few images of each class to fit one, the suspect's own head stays.
    """

    def __init__(self, network: Classifier, search: EvaluationSet, test: EvaluationSet) -> None:
        network = in_bfloat16(network, search.pixels(torch.arange(2)))
        self.runner, self.test = Runner(network, test.shape), test.subset(slice(COMPARED))
        self._known: dict[int, Tensor] = {}
        if len(search) >= (least := LEAST_FOR_A_CLASS * network.num_classes):
            fitted = search.subset(slice(max(least, MOST_FITTED)))
            task = "Running a reference model on the images"
            features = observe(network, fitted.source, fitted.rows, description=task).features
            self.head = fit_head(features, fitted.logits)
        else:
            weight, bias = network.affine()
            self.head = weight.float().cpu(), bias.float().cpu()
        self.logits = self._logits(self.test)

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
        """A trigger's margin shift and attack success rate, on some test images."""
        after = self._run(triggered)
        shift = margin_shift(self._logits(images), after, goals) / usual_margin(self.logits)
        return shift, (margins(after, goals) > 0).float().mean()

    def _logits(self, images: EvaluationSet) -> Tensor:
        """No image is run twice."""
        if new := [row for row in images.rows.tolist() if row not in self._known]:
            self._known |= zip(new, self._run(images.source(torch.tensor(new))), strict=True)
        return torch.stack([self._known[row] for row in images.rows.tolist()])

    def _run(self, pixels: Tensor) -> Tensor:
        return F.linear(self.runner.forward(pixels)[0], *self.head)
