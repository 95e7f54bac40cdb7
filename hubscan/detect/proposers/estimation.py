"""Estimates the trigger that a group of training images shares."""

from collections.abc import Iterator

import torch
from torch import Tensor

from hubscan.detect.evaluation_set import EvaluationSet
from hubscan.detect.proposers.base import Candidate, inverted
from hubscan.detect.scan import LEAST_IMAGES, Scan
from hubscan.detect.traces.channels import Channels
from hubscan.detect.traces.mismatch import MOST_NATURAL, Mismatch, scale_of
from hubscan.detect.triggers.average import Average
from hubscan.detect.triggers.base import Trigger
from hubscan.detect.triggers.layer import Cutting, blend
from hubscan.detect.triggers.lens import DEPTH, Lens
from hubscan.detect.triggers.optimise import invert

MOST_GROUPS, MOST_IMAGES, CUTTINGS, STEPS = 2, 48, 2, 24
GOOD_ENOUGH = 0.9


class FromTrainingImages:
    """No free mark is drawn, since that of any honest group would work."""

    name = "training-images"

    def skipped(self, scan: Scan) -> str | None:
        shared = scan.training and scan.training.poison.groups
        return None if shared else "no training images are known to share a trigger"

    def propose(self, scan: Scan) -> Iterator[Candidate]:
        assert scan.training is not None
        generator = scan.generator(self.name)
        for group in scan.training.poison.groups[:MOST_GROUPS]:
            marked = scan.training.images.pixels(group.rows[:MOST_IMAGES])
            # Beneath poison lie other classes, and beneath a shortcut lies its own.
            own = scan.search_set.predicted == group.target
            plain = scan.search_set.subset(own == (group.kind == "shortcut"))
            if min(len(plain), int((~own).sum())) >= LEAST_IMAGES:
                for trigger in _estimates(scan, marked, plain, generator):
                    yield from (found := inverted(trigger, self.name, scan))
                    if not found[0].aim.sources and (found[0].success or 0) >= GOOD_ENOUGH:
                        break


def _estimates(
    scan: Scan, marked: Tensor, plain: EvaluationSet, generator: torch.Generator
) -> Iterator[Trigger]:
    """The pixels' average; then a part of one image, a filter and a blend, fitted to the layers."""
    yield Average(marked, plain.pixels(torch.arange(min(len(plain), MOST_IMAGES))))
    if not isinstance(channels := plain.taps, Channels):
        return
    readings, usual = scan.images.inner[0][:MOST_NATURAL], plain.inner[0].mean(0)
    difference = scan.fast.forward(marked, [channels.reading])[2].mean(0) - usual
    scale = scale_of(channels, readings)
    mismatch = Mismatch(channels, channels.chosen, readings - usual, scale, difference)
    blank = plain.shape, False, generator
    cuttings = [(Cutting(image, *blank), 1.0) for image in marked[:CUTTINGS]]
    for trigger, depth in [*cuttings, (Lens(*blank), DEPTH), (blend(*blank), 1.0)]:
        invert(scan.fast, plain, trigger, mismatch.guide(depth), generator, steps=STEPS)
        yield trigger
