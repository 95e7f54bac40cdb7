"""Screens every class with random probes, and optimises the best ones towards the suspects.

A backdoor answers to much more than its exact trigger, and each forward pass scores all classes.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from hubscan.detect.proposers.base import Candidate
from hubscan.detect.scan import Scan
from hubscan.detect.triggers.aim import Aim
from hubscan.detect.triggers.base import Draws, Trigger
from hubscan.detect.triggers.optimise import optimise

FIRST_IMAGES, MORE_IMAGES, KEPT = 2, 4, 0.2
FEW_SUSPECTS = 3
# Effort changes how many probes and classes are tried, not how deeply, so scores mean the same.
THOROUGH = 4
TAKEN_APART = 2


@dataclass(frozen=True)
class Probing:
    """`draw` makes `probes` triggers. Up to `suspects` classes then get `steps` gradient steps.

    On grey images its triggers are grey, unless it is `for_grey_images`, and tries colour on them.
    """

    name: str
    draw: Callable[[Draws, int], list[Trigger]]
    probes: int
    suspects: int
    steps: int
    patience: float = 1.0
    for_grey_images: bool = False

    def skipped(self, scan: Scan) -> str | None:
        return "the images have colour" if self.for_grey_images and not scan.grey else None

    def propose(self, scan: Scan, targets: Sequence[int] = ()) -> Iterator[Candidate]:
        """`targets` take the place of the suspects."""
        generator, effort = scan.generator(self.name), scan.options.effort
        wider = THOROUGH if effort == "thorough" else 1
        draws = Draws(scan.search_set, scan.grey and not self.for_grey_images, generator)
        probes = self.draw(draws, wider * self.probes)
        rises = _rises(scan, probes, generator)
        most = FEW_SUSPECTS if effort == "quick" else wider * max(FEW_SUSPECTS, scan.classes // 3)
        order = rises.topk(3, 0).values.mean(0).argsort(descending=True, stable=True)
        suspects = targets or order[: min(most, wider * self.suspects)].tolist()
        scan.starved |= {target for target in suspects if not scan.can_try(Aim((target,)))}
        suspects = [target for target in suspects if target not in scan.starved]
        aimed = [(copy.copy(probes[int(rises[:, t].argmax())]), Aim((t,))) for t in suspects]
        patience = 1.0 if targets else self.patience
        optimise(scan.fast, scan.search_set, aimed, generator, steps=self.steps, patience=patience)
        yield from (Candidate(trigger, aim, self.name) for trigger, aim in aimed)
        yield from self._single_marks(scan, probes, rises, suspects[:2], generator)

    def _single_marks(
        self,
        scan: Scan,
        probes: Sequence[Trigger],
        rises: Tensor,
        suspects: list[int],
        generator: torch.Generator,
    ) -> Iterator[Candidate]:
        """Optimising blurs fine lines, so the best probes' marks are also tried as they are."""
        best = rises[:, suspects].amax(1).topk(TAKEN_APART).indices.tolist() if suspects else []
        if marks := [mark for index in best for mark in probes[index].parts()]:
            chosen = _rises(scan, marks, generator)[:, suspects].argmax(0).tolist()
            for target, index in zip(suspects, chosen, strict=True):
                yield Candidate(copy.copy(marks[index]), Aim((target,)), self.name)


def _rises(scan: Scan, probes: Sequence[Trigger], generator: torch.Generator) -> Tensor:
    """How far each probe raises each class's logit against the others, of shape (probes, classes).

    The most effective probes get more images. The rest are discounted for having so few.
    """
    images = scan.search_set

    def tried(chosen: list[int], count: int) -> Tensor:
        drawn = torch.randint(len(images), (len(chosen), count), generator=generator)
        parts = zip(chosen, drawn, strict=True)
        after = scan.fast.logits(probes[index].apply(images.pixels(rows)) for index, rows in parts)
        change = (after.view(*drawn.shape, -1) - images.logits[drawn]).nan_to_num(0, 0, 0)
        # A probe that only hides the image lowers its class, and must not count for the others.
        outside = torch.ones_like(change).scatter(2, images.predicted[drawn][..., None], 0.0)
        return ((change - change.mean(2, keepdim=True)) * outside).sum(1)

    scan.probes += len(probes)
    total = tried(list(range(len(probes))), FIRST_IMAGES)
    kept = total.amax(1).topk(max(1, round(KEPT * len(probes)))).indices
    total[kept] += tried(kept.tolist(), MORE_IMAGES)
    seen = torch.full((len(probes), 1), FIRST_IMAGES)
    seen[kept] += MORE_IMAGES
    return total / (seen + 2)
