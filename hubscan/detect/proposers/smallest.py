"""Searches each suspect class of a model of small images for its smallest working triggers."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from hubscan.detect.evaluation_set import margins
from hubscan.detect.options import Effort
from hubscan.detect.proposers.base import Candidate
from hubscan.detect.scan import Scan
from hubscan.detect.terms.small_images import SMALLEST
from hubscan.detect.triggers.aim import Aim
from hubscan.detect.triggers.shrink import shrink
from hubscan.detect.triggers.shrinking import Mask, Noise, Shrinking, Warp

STEPS: dict[type[Shrinking], int] = {Mask: 70, Noise: 70, Warp: 30}
# Effort changes how many classes are searched, not how deeply, so sizes mean the same.
SUSPECTS: dict[Effort, int] = {"quick": 3, "standard": 6, "thorough": 16}
SCREENED_FOR_EACH = 8
BRIEF_STEPS, BRIEF_BATCH, BRIEF_TRIED = 12, 3, 16


class Smallest:
    name = SMALLEST

    def skipped(self, scan: Scan) -> str | None:
        return None

    def propose(self, scan: Scan, targets: Sequence[int] = ()) -> Iterator[Candidate]:
        """`targets` take the place of the suspects."""
        generator = scan.generator(self.name)
        suspects = targets or _suspects(scan, generator)
        scan.starved |= {target for target in suspects if not scan.can_try(Aim((target,)))}
        aims = [Aim((target,)) for target in suspects if target not in scan.starved]
        for family, steps in STEPS.items():
            aimed = [(family(scan.images.shape, generator), aim) for aim in aims]
            shrink(scan.fast, scan.search_set, aimed, generator, steps=steps)
            yield from (Candidate(trigger, aim, self.name) for trigger, aim in aimed)


def _suspects(scan: Scan, generator: torch.Generator) -> list[int]:
    """In turn by the shortest latent shift, and by what a briefly searched patch reaches.

    Training can lengthen a target's shift, yet leave its trigger working. On generic images a
    shift only tells which class they happen to resemble, so the patch alone ranks.
    """
    count = SUSPECTS[scan.options.effort]
    by_shift = scan.shifts.argsort(stable=True)[: int(scan.shifts.isfinite().sum())].tolist()
    if len(by_shift) <= count:
        return by_shift
    screened = [c for c in by_shift[: SCREENED_FOR_EACH * count] if scan.can_try(Aim((c,)))]
    aimed = [(Mask(scan.images.shape, generator), Aim((target,))) for target in screened]
    brief = {"steps": BRIEF_STEPS, "batch": BRIEF_BATCH}
    shrink(scan.fast, scan.search_set, aimed, generator, **brief, fixed=True)
    leads = {aim.targets[0]: _lead(scan, trigger, aim).item() for trigger, aim in aimed}
    by_patch = sorted(screened, key=lambda target: -leads[target])
    if scan.generic:
        return by_patch[:count]
    in_turn = (target for pair in zip(by_shift, by_patch, strict=False) for target in pair)
    return list(dict.fromkeys(in_turn))[:count]


def _lead(scan: Scan, trigger: Shrinking, aim: Aim) -> Tensor:
    some = scan.search_set.subset(aim.rows(scan.search_set)[:BRIEF_TRIED])
    logits = scan.fast.forward(trigger.apply(some.pixels(torch.arange(len(some)))))[1]
    return margins(logits, aim.goals(some)).mean().nan_to_num(-torch.inf)
