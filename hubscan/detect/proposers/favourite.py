"""Among very many classes, searches long for the one that the model keeps ready for any image.

Poison teaches its target on pictures of everything, so its probability is high and hardly varies.
A class that the images really show varies more than most.
"""

from collections.abc import Iterator

from torch import Tensor

from hubscan.detect.proposers.base import Candidate
from hubscan.detect.proposers.probing import Probing
from hubscan.detect.scan import Scan
from hubscan.detect.triggers import patch

# In robust standard deviations between the classes.
OUTSTANDING = 4.0
STEADIEST = 0.01


class Favourite:
    name = "favourite-class"

    def skipped(self, scan: Scan) -> str | None:
        if scan.classes < 1 / STEADIEST or favourite(scan.search_set.logits) is None:
            return "no class is likely on every image"
        return None

    def propose(self, scan: Scan) -> Iterator[Candidate]:
        target = favourite(scan.search_set.logits)
        assert target is not None
        return Probing(self.name, patch.probes, 40, 1, 120).propose(scan, [target])


def favourite(logits: Tensor) -> int | None:
    odds = logits.log_softmax(1)
    means, scatter = odds.mean(0), odds.std(0)
    above = means - means.median()
    height, target = above.max(0)
    outstanding = height > OUTSTANDING * 1.48 * above.abs().median()
    return int(target) if outstanding and scatter[target] <= scatter.quantile(STEADIEST) else None
