"""Inverts the trigger that most activates what the fine-tuning changed in the weights."""

from collections.abc import Callable
from dataclasses import dataclass

import torch

from hubscan.detect.evaluation_set import Shape
from hubscan.detect.proposers.base import Candidate, inverted
from hubscan.detect.scan import Scan
from hubscan.detect.triggers.base import Trigger
from hubscan.detect.triggers.optimise import invert


@dataclass(frozen=True)
class FromWeights:
    """`blank` makes the trigger for a shape, grey or not."""

    name: str
    blank: Callable[[Shape, bool, torch.Generator], Trigger]
    steps: int

    def skipped(self, scan: Scan) -> str | None:
        if scan.base is None:
            return "there is no base to compare the weights with"
        return None if scan.weight_change else "no tuned dense layers, or too few images a class"

    def propose(self, scan: Scan) -> list[Candidate]:
        assert scan.weight_change is not None
        generator, guide = scan.generator(self.name), scan.weight_change.guide
        trigger = self.blank(scan.images.shape, scan.grey, generator)
        invert(scan.fast, scan.search_set, trigger, guide, generator, steps=self.steps, batch=2)
        return inverted(trigger, self.name, scan)
