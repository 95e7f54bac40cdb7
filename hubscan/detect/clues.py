"""What the base and the pixels show of poison among some images, before any trigger is known."""

from collections.abc import Collection, Iterable
from dataclasses import replace

import torch
from torch import Tensor

from hubscan.detect.imitation import Imitator, odd_groups, worth_imitating
from hubscan.detect.poison import PLAINLY_APART, Group, believed
from hubscan.detect.pool import Pool, is_small, observe
from hubscan.detect.splitting import foreign_groups, known_group
from hubscan.detect.taps import NO_TAPS
from hubscan.detect.triggers.overlay import Overlay, overlays
from hubscan.detect.triggers.runner import Runner
from hubscan.detect.triggers.search import Attempt
from hubscan.detect.veil import Blurred
from hubscan.detect.view import View
from hubscan.models.classifier import Classifier

Poison = Group | Overlay
NEARLY_ALL = 0.9


class Clues:
    """`classes` has one for each of the pool's images. Only the `first` ones carry a trigger."""

    def __init__(
        self,
        model: Runner,
        base: Classifier | None,
        pool: Pool,
        classes: Tensor,
        generator: torch.Generator,
        first: int | None = None,
    ) -> None:
        self.model, self.pool = model, pool
        self.blends = overlays(pool, classes)
        self.base = Runner(base, pool.shape) if base else None
        self.base_view: View | None = None
        self.groups: list[Group] = []
        self.triggers: list[Attempt] = []
        """What the groups carry, where that works and may be poison."""
        self.proofs: list[Attempt] = []
        """Those of the triggers that a flag may rest on."""
        self._odd: list[Group] = []
        self._imitated: list[Group] = []
        if not self.base:
            return
        task = "Running the base on the images"
        seen = observe(self.base.classifier, pool.pixels, len(pool), NO_TAPS, task)
        self.base_view = view = View(seen.features)
        self.groups = foreign_groups(pool.view, view, classes)
        if is_small(pool.shape):
            return
        self._imitator = Imitator(model, self.base, pool, first, generator)
        self._blurred = Blurred(self.base.classifier, pool)
        self._odd = odd_groups(pool, view, classes)
        for blend in self.blends:
            group = known_group(blend.target, blend.members, classes, pool.view, view)
            if group and (found := self._imitator.lift(group, blend.stencil)):
                self._imitated.append(group)
                self._keep(_whole(found.group, [*self.groups, *self._odd]), found.copy)
        self.look_in(())

    def look_in(self, targets: Collection[int]) -> None:
        """Imitates the oddest groups, also those of classes that have a backdoor, or seem to."""
        settled = {group.target for group in self.groups if group.beneath}
        for group in worth_imitating(self._odd, set(targets) - settled):
            if any(group.overlaps(other) for other in self._imitated):
                continue
            self._imitated.append(group)
            if found := self._imitator.imitate(group):
                self._keep(self._blurred.judged(_whole(found.group, self.groups)), found.copy)
            elif not any(other.plain for other in self.groups):
                judged = self._blurred.judged(group)
                if judged.likely:
                    self._keep(judged)

    def _keep(self, group: Group, copy: Attempt | None = None) -> None:
        self.groups = [group, *(g for g in self.groups if not g.overlaps(group))]
        if copy and group.beneath != "their class":
            self.triggers.append(copy)
        if copy and group.beneath == "others":
            self.proofs.append(copy)

    @property
    def in_base(self) -> Tensor | None:
        """The base's features of the images."""
        return self.base_view.features if self.base_view else None

    @property
    def doubted(self) -> Tensor:
        """For each image, whether it is in a suspected group or a blend."""
        return self._members(group for group in self.groups if group.suspected)

    @property
    def honest(self) -> Pool:
        """A recall would draw any group that was left out. So none is, unless one is proven."""
        proved = any(group.proved for group in self.groups)
        return self.pool.subset(~(self.doubted if proved else self._members(())))

    def poison(self, targets: Collection[int]) -> dict[int, Poison]:
        """`targets` are known to have a backdoor, so less evidence will do in them."""
        groups = sorted(believed(self.groups, targets), key=lambda g: (g.alarming, g.separation))
        known = {*targets, *(group.target for group in groups if group.proved)}
        blends = [b for b in self.blends if b.target in known or b.works(self.model, self.pool)]
        wider = [group for group in groups if any(_exceeds(group, blend) for blend in blends)]
        found: list[Poison] = [*groups, *blends, *wider]
        return {poison.target: poison for poison in found}

    def _members(self, groups: Iterable[Group]) -> Tensor:
        mask = torch.zeros(len(self.pool), dtype=torch.bool)
        doubts: list[Poison] = [*groups, *self.blends]
        for doubt in doubts:
            mask |= doubt.members
        return mask


def _whole(group: Group, others: Iterable[Group]) -> Group:
    """Proven poison may be only a part of a sharper group, which the proof then holds for."""
    if group.beneath != "others":
        return group
    around = (other for other in others if _holds(other, group))
    return replace(max([group, *around], key=lambda g: g.separation), beneath="others")


def _exceeds(group: Group, blend: Overlay) -> bool:
    """An opaque mark has little fine detail, so the pixels show it in only some of its images."""
    return group.separation >= PLAINLY_APART and _holds(group, blend) and not _holds(blend, group)


def _holds(whole: Poison, part: Poison) -> bool:
    return bool((whole.members & part.members).sum() >= NEARLY_ALL * part.members.sum())
