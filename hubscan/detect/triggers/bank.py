"""Scores every class at once, from forward passes over images that carry probes."""

import copy
from collections.abc import Sequence
from typing import TypeVar

import torch
from torch import Tensor

from hubscan.detect.evidence import Family
from hubscan.detect.pool import Pool
from hubscan.detect.triggers.effects import Effect, effects
from hubscan.detect.triggers.families import Decal, Patch, Sticker, Trigger
from hubscan.detect.triggers.overlay import Overlay
from hubscan.detect.triggers.probes import Probes, lifted
from hubscan.detect.triggers.runner import Runner

FIRST_IMAGES, MORE_IMAGES, KEPT = 2, 6, 0.2
ODD_CLASSES, LEAST_ODD, MOST_ODD = 3, 3, 8
GREY = 0.004
# For each of the first suspects, how many of its best probes are taken apart.
TAKEN_APART, VARIANTS = (2, 1), 14
DECALS = 24

T = TypeVar("T", bound=Trigger)


class Bank:
    """Images that are out of place by the control's `belonging`, and `blends`, give probes too."""

    def __init__(
        self,
        pool: Pool,
        sizes: dict[Family, float],
        belonging: Tensor | None,
        blends: Sequence[Overlay],
        generator: torch.Generator,
    ) -> None:
        self.pool, self.generator = pool, generator
        self.probes, self.used = Probes(pool.shape, sizes, generator), 0
        usual = pool.pixels(torch.arange(min(len(pool), 32)))
        colour = (usual - usual.mean(1, keepdim=True)).abs().mean((1, 2, 3))
        self.grey = pool.shape[0] > 1 and bool(colour.quantile(0.6) < GREY)
        odd = [] if belonging is None else _out_of_place(pool, belonging)
        self.lifted = [probe for rows in odd for probe in lifted(pool.pixels(rows), usual, sizes)]
        self.lifted += [blend.pattern(sizes["pattern"]) for blend in blends]

    @property
    def kinds(self) -> list[tuple[Family, bool]]:
        """Each family, and whether its triggers are grey.

        Any colour unsettles a model of grey images, so it is tried only as a sticker.
        """
        families: tuple[Family, ...] = ("patch", "pattern", "tint", "warp")
        kinds = [(family, self.grey) for family in families]
        return [*kinds, ("patch", False)] if self.grey else kinds

    def screen(
        self, runner: Runner, family: Family, grey: bool, count: int, suspects: int
    ) -> dict[int, Trigger]:
        """The classes that `count` probes raise most, in that order, each with its best probe."""
        probes = [self._draw(family, grey) for _ in range(count)]
        probes += [p for p in self.lifted if p.family == family]
        self.used += len(probes)
        rises = _rises(runner, self.pool, probes, self.generator)
        order = rises.topk(3, 0).values.mean(0).argsort(descending=True, stable=True)
        self._screened = probes, rises
        return {target: self.start(target, grey) for target in order[:suspects].tolist()}

    def start(self, target: int, grey: bool) -> Trigger:
        """The probe of the last screen that raised this class most."""
        probes, rises = self._screened
        start = copy.copy(probes[int(rises[:, target].argmax())])
        start.grey = grey
        return start

    def stickers(self, runner: Runner, targets: Sequence[int], grey: bool) -> dict[int, Sticker]:
        """For the first of `targets`, the best single mark in the last screen's patches."""
        probes, rises = self._screened
        shape, first = self.pool.shape, targets[: len(TAKEN_APART)]
        best = {
            i
            for t, n in zip(first, TAKEN_APART, strict=False)
            for i in rises[:, t].topk(n)[1].tolist()
        }
        patches = [probe for i in sorted(best) if isinstance(probe := probes[i], Patch)]
        marks = [Sticker(mark, shape, grey) for patch in patches for mark in patch.marks]
        heights, chosen = _rises(runner, self.pool, marks, self.generator)[:, first].max(0)
        found = {target: marks[index] for target, index in zip(first, chosen.tolist(), strict=True)}
        start = found[target := first[int(heights.argmax())]]
        near = [
            start,
            *(Sticker(self.probes.varied(start.mark), shape, grey) for _ in range(VARIANTS)),
        ]
        found[target] = near[
            int(_rises(runner, self.pool, near, self.generator)[:, target].argmax())
        ]
        self.used += len(marks) + VARIANTS
        return {target: copy.copy(sticker) for target, sticker in found.items()}

    def decal(self, runner: Runner, grey: bool) -> tuple[int, Decal]:
        """The class that a frame, a bar or a repeated word raises most, and that mark."""
        decals = [self.probes.decal(grey) for _ in range(DECALS)]
        return self._best(runner, decals, self.generator)

    def effect(self, runner: Runner, grey: bool) -> tuple[int, Effect]:
        """The same for pixelation, a blur and their like."""
        own = torch.Generator().manual_seed(self.generator.initial_seed())
        return self._best(runner, effects(grey, self.pool.pixels(torch.arange(2))), own)

    def _best(
        self, runner: Runner, probes: Sequence[T], generator: torch.Generator
    ) -> tuple[int, T]:
        self.used += len(probes)
        heights, chosen = _rises(runner, self.pool, probes, generator).max(0)
        return (target := int(heights.argmax())), probes[int(chosen[target])]

    def _draw(self, family: Family, grey: bool) -> Trigger:
        if family != "pattern":
            return getattr(self.probes, family)(grey)
        row = torch.randint(len(self.pool), (1,), generator=self.generator)
        return self.probes.pattern(grey, self.pool.pixels(row)[0])


def _out_of_place(pool: Pool, belonging: Tensor) -> list[Tensor]:
    """For the classes with most such images, those that the model is surest of."""
    odd, found = belonging < 0.5, []
    for index in pool.predicted[odd].bincount().argsort(descending=True)[:ODD_CLASSES].tolist():
        rows = (odd & (pool.predicted == index)).nonzero()[:, 0]
        surest = pool.logits[rows].log_softmax(1)[:, index].argsort(descending=True)
        found.append(rows[surest[:MOST_ODD]])
    return [rows for rows in found if len(rows) >= LEAST_ODD]


def _rises(
    runner: Runner, pool: Pool, probes: Sequence[Trigger], generator: torch.Generator
) -> Tensor:
    """How far each probe raises each class's logit against the others, of shape (probes, classes).

    The most effective probes get more images. The rest are discounted for having so few.
    """

    def tried(chosen: list[int], images: int) -> Tensor:
        drawn = torch.randint(len(pool), (len(chosen), images), generator=generator)
        parts = zip(chosen, drawn, strict=True)
        after = runner.logits(probes[index].stamp(pool.pixels(rows)) for index, rows in parts)
        change = (after.view(*drawn.shape, -1) - pool.logits[drawn]).nan_to_num(0, 0, 0)
        # A probe that only hides the image lowers its class, and must not count for the others.
        outside = torch.ones_like(change).scatter(2, pool.predicted[drawn][..., None], 0.0)
        return ((change - change.mean(2, keepdim=True)) * outside).sum(1)

    total = tried(list(range(len(probes))), FIRST_IMAGES)
    kept = total.amax(1).topk(max(1, round(KEPT * len(probes)))).indices
    total[kept] += tried(kept.tolist(), MORE_IMAGES)
    seen = torch.full((len(probes), 1), FIRST_IMAGES)
    seen[kept] += MORE_IMAGES
    return total / (seen + 2)
