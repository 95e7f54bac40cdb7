"""What a proposer is, and what it proposes."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol

import torch

from hubscan.detect.scan import Scan
from hubscan.detect.triggers.aim import Aim, served
from hubscan.detect.triggers.base import Trigger

# Small images are cheap to try, and a trigger for one source class needs a few of each.
AIMED_ON, AIMED_ON_SMALL = 24, 384


@dataclass(frozen=True, eq=False)
class Candidate:
    """An `inverted` trigger was fitted to a trace of the training images, and to no class."""

    trigger: Trigger
    aim: Aim
    proposer: str
    inverted: bool = False
    success: float | None = None
    """On the images that showed its aim."""


class Proposer(Protocol):
    @property
    def name(self) -> str: ...

    def skipped(self, scan: Scan) -> str | None:
        """Why it cannot run, which goes into the report."""

    def propose(self, scan: Scan) -> Iterable[Candidate]: ...


def inverted(trigger: Trigger, proposer: str, scan: Scan) -> list[Candidate]:
    """With the aim that it turns out to serve. One class may be the edge of an aim for all."""
    some = scan.search_set.subset(slice(AIMED_ON_SMALL if scan.small else AIMED_ON))
    logits = scan.fast.forward(trigger.apply(some.pixels(torch.arange(len(some)))))[1]
    aim = served(some, logits)
    aims = [aim, Aim(aim.targets)] if len(aim.sources) == 1 else [aim]
    return [Candidate(trigger, own, proposer, True, own.success(some, logits)) for own in aims]
