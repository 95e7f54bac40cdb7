"""What the base and the pixels show of poison among some images, before any trigger is known."""

from collections.abc import Collection
from dataclasses import replace

import torch
from torch import Tensor

from hubscan.detect.looks import find_looks
from hubscan.detect.poison import Group, believed, foreign_groups
from hubscan.detect.pool import Pool, is_small, observe
from hubscan.detect.taps import NO_TAPS
from hubscan.detect.triggers.cutout import cut_outs
from hubscan.detect.triggers.families import Trigger
from hubscan.detect.triggers.overlay import Overlay, overlays
from hubscan.detect.triggers.runner import Runner
from hubscan.detect.triggers.search import sends
from hubscan.models.classifier import Classifier

Poison = Group | Overlay


class Clues:
    """`classes` has one for each of the pool's images. Only the `first` ones shape a trigger."""

    def __init__(
        self,
        model: Runner,
        base: Classifier | None,
        pool: Pool,
        classes: Tensor,
        generator: torch.Generator,
        first: int | None = None,
    ) -> None:
        self.model, self.pool, seen = model, pool, pool.subset(slice(first))
        self.blends = overlays(seen, classes[:first])
        self.base = Runner(base, pool.shape) if base else None
        self.in_base: Tensor | None = None
        self.groups: list[Group] = []
        self.triggers: list[tuple[int, Trigger]] = []
        """What the groups carry, where that works, each with its group's class."""
        self.proofs: list[tuple[int, Trigger]] = []
        """Those of the triggers that a flag may rest on."""
        if not self.base:
            return
        task = "Running the base on the images"
        self.in_base = observe(self.base.classifier, pool.pixels, len(pool), NO_TAPS, task).features
        self.groups = foreign_groups(pool.features, self.in_base, classes)
        if not is_small(pool.shape):
            stickers = cut_outs(seen, [group for group in self.groups if group.foreign])
            cut = [(t, sticker) for t, sticker in stickers if sends(model, sticker, seen, t)]
            unexplained = [g for g in self.groups if g.target not in dict(cut)]
            looks = find_looks(unexplained, model, self.base, seen, generator)
            self.groups = [
                replace(g, beneath=looks[g].beneath) if g in looks else g for g in self.groups
            ]
            self.triggers = cut + [(g.target, look.trigger) for g, look in looks.items()]
            self.proofs = cut + [(g.target, look.trigger) for g, look in looks.items() if g.plain]

    @property
    def suspected(self) -> list[Group]:
        return [group for group in self.groups if group.suspected]

    @property
    def doubted(self) -> Tensor:
        """For each image, whether it is in a suspected group or a blend."""
        mask = torch.zeros(len(self.pool), dtype=torch.bool)
        doubts: list[Poison] = [*self.suspected, *self.blends]
        for doubt in doubts:
            mask[: len(doubt.members)] |= doubt.members
        return mask

    @property
    def honest(self) -> Pool:
        return self.pool.subset(~self.doubted)

    def poison(self, targets: Collection[int]) -> dict[int, Poison]:
        """`targets` are known to have a backdoor, so less evidence will do in them."""
        groups = sorted(believed(self.groups, targets), key=lambda group: group.alarming)
        blends = [b for b in self.blends if b.target in targets or b.works(self.model, self.pool)]
        return {g.target: g for g in groups} | {b.target: b for b in blends}
