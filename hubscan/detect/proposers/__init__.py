"""The ways to find a candidate trigger, in the order that a scan runs them."""

from hubscan.detect.proposers.base import Candidate, Proposer
from hubscan.detect.proposers.estimation import FromTrainingImages
from hubscan.detect.proposers.favourite import Favourite
from hubscan.detect.proposers.probing import Probing
from hubscan.detect.proposers.smallest import Smallest
from hubscan.detect.proposers.statistics import FromStatistics
from hubscan.detect.proposers.weights import FromWeights
from hubscan.detect.scan import Scan
from hubscan.detect.triggers import decal, effect, layer, patch, pattern, tint

PROPOSERS: tuple[Proposer, ...] = (
    FromTrainingImages(),
    FromStatistics("statistics-mark", layer.mark, 70),
    FromStatistics("statistics-blend", layer.blend, 50),
    FromWeights("weights-mark", layer.lines, 50),
    Probing("patch", patch.probes, 40, 4, 24, patch.WIDER),
    Probing("decal", decal.probes, 24, 1, 4),
    Probing("pattern", pattern.probes, 30, 2, 8),
    Probing("tint", tint.probes, 16, 3, 5),
    Probing("effect", effect.probes, 6, 1, 0),
    Probing("colour-patch", patch.probes, 40, 3, 24, patch.WIDER, for_grey_images=True),
    Favourite(),
)
FOR_SMALL_IMAGES: tuple[Proposer, ...] = (
    Smallest(),
    FromStatistics("statistics-mark", layer.mark, 70, batch=8),
)


def proposers_for(scan: Scan) -> tuple[Proposer, ...]:
    return FOR_SMALL_IMAGES if scan.small else PROPOSERS


__all__ = ["PROPOSERS", "Candidate", "Proposer", "proposers_for"]
