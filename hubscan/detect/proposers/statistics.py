"""Inverts the trigger that would explain a model's BatchNorm statistics."""

from collections.abc import Callable
from dataclasses import dataclass

import torch

from hubscan.detect.evaluation_set import Shape
from hubscan.detect.proposers.base import Candidate, inverted
from hubscan.detect.scan import Scan
from hubscan.detect.triggers.base import Trigger
from hubscan.detect.triggers.optimise import invert


@dataclass(frozen=True)
class FromStatistics:
    """`blank` makes the trigger for a shape, grey or not."""

    name: str
    blank: Callable[[Shape, bool, torch.Generator], Trigger]
    steps: int
    batch: int = 1

    def skipped(self, scan: Scan) -> str | None:
        return None if scan.statistics else "no BatchNorm statistics of the tuning fit the images"

    def propose(self, scan: Scan) -> list[Candidate]:
        assert scan.statistics is not None
        generator, guide = scan.generator(self.name), scan.statistics.guide()
        trigger = self.blank(scan.images.shape, scan.grey, generator)
        work = {"steps": self.steps, "batch": self.batch}
        invert(scan.fast, scan.search_set, trigger, guide, generator, **work)
        return inverted(trigger, self.name, scan)
