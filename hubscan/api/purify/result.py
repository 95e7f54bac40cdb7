"""What `purify` returns."""

from dataclasses import dataclass, field
from pathlib import Path

import torch
from torch import nn

from hubscan.api.subject import Subject
from hubscan.models.classifier import Classifier
from hubscan.models.save import restore
from hubscan.report.report import Report


@dataclass(frozen=True, eq=False)
class Purified:
    """`after.purification` holds the figures. It is None for a model that was left alone."""

    model: nn.Module = field(repr=False)
    before: Report
    after: Report
    folder: Path | None = None

    @property
    def succeeded(self) -> bool:
        """Whether `model` passed its check, withstands the trigger, and kept its accuracy."""
        record = self.after.purification
        return record.succeeded if record else self.after.verdict == "pass"

    @property
    def undecided(self) -> bool:
        """Whether it did not succeed only because a check or the accuracy cannot tell."""
        record = self.after.purification
        return record.undecided if record else self.after.verdict == "inconclusive"


def as_module(classifier: Classifier, subject: Subject) -> nn.Module:
    """The classifier's weights, in the form in which the caller gave `subject`."""
    if subject.live is not None:
        return restore(classifier, subject.live)
    for parameter in classifier.module.parameters():  # safetensors refuses channels-last
        parameter.data = parameter.data.clone(memory_format=torch.contiguous_format)
    return classifier.module.requires_grad_()
