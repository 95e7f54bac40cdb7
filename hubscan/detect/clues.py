"""What the base and the pixels show of poison among some images, before any trigger is known."""

from collections.abc import Collection, Iterable
from dataclasses import replace

import torch
from torch import Tensor

from hubscan.detect.beneath import beneath
from hubscan.detect.groups import PLAINLY_APART, Group, believed
from hubscan.detect.imitation import Imitator, odd_groups, worth_imitating
from hubscan.detect.marks import DECISIVE, HARMLESS, Mark, marks
from hubscan.detect.pool import Pool, is_small, observe
from hubscan.detect.splitting import foreign_groups, known_group
from hubscan.detect.taps import NO_TAPS
from hubscan.detect.triggers.overlay import Overlay, overlays
from hubscan.detect.triggers.pairs import working
from hubscan.detect.triggers.runner import Runner
from hubscan.detect.triggers.search import Aim, Attempt
from hubscan.detect.veil import Blurred
from hubscan.detect.view import View
from hubscan.models.classifier import Classifier

Poison = Group | Overlay | Mark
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
        self.model, self.pool, self._classes = model, pool, classes
        self.blends = overlays(pool, classes)
        self.base = Runner(base, pool.shape) if base else None
        self.base_view = view = _view(base, pool) if base else None
        self.groups: list[Group] = foreign_groups(pool.view, view, classes) if view else []
        self.marks: list[Mark] = []
        """Those that keep their images in a class where they do not belong."""
        self.triggers: list[Attempt] = []
        """What the marked images and the groups carry, where that works and may be poison."""
        self.proofs: list[Attempt] = []
        """Those of the triggers that a flag may rest on."""
        self._harmless: list[Mark | Overlay] = []
        self._odd: list[Group] = []
        self._imitated: list[Group] = []
        if is_small(pool.shape):
            return
        self._odd = odd_groups(pool, view, classes) if view else []
        for mark in marks(model, pool, classes):
            self._judge_mark(mark, pool.subset(slice(first)))
        if not self.base:
            return
        self._imitator = Imitator(model, self.base, pool, first, generator)
        self._blurred = Blurred(self.base.classifier, pool)
        for blend in self.blends:
            self._judge_blend(blend)
        self.look_in(())

    def look_in(self, targets: Collection[int]) -> None:
        """Imitates the oddest groups, also those of classes that have a backdoor, or seem to."""
        settled = {group.target for group in self.groups if group.beneath}
        for group in worth_imitating(self._odd, set(targets) - settled):
            if self._is_imitated(group):
                continue
            self._imitated.append(group)
            if found := self._imitator.imitate(group):
                self._keep(self._blurred.judged(_whole(found.group, self.groups)), found.copy)
            elif not any(other.plain for other in self.groups):
                judged = self._blurred.judged(group)
                if judged.likely:
                    self._keep(judged)

    def _judge_mark(self, mark: Mark, seen: Pool) -> None:
        """Between a harmless hold and a decisive one, the base decides."""
        group, poison = self._group_of(mark), mark.hold >= DECISIVE
        if HARMLESS <= mark.hold < DECISIVE:
            if not (self.base and group):
                return
            poison = beneath(group, mark.stencil, self.base, self.pool) != "their class"
        (self.marks if poison else self._harmless).append(mark)
        if poison and (copy := working(self.model, mark.stencil, seen, mark.target, close=True)):
            self._prove(group, copy)

    def _judge_blend(self, blend: Overlay) -> None:
        if not (group := self._group_of(blend)) or self._is_imitated(group):
            return
        if (found := self._imitator.lift(group, blend.stencil)) == "their class":
            self._harmless.append(blend)
        elif found == "others":
            self._prove(group, Attempt(blend.stencil, Aim((blend.target,))))

    def _group_of(self, shared: Mark | Overlay) -> Group | None:
        if not (view := self.base_view):
            return None
        return known_group(shared.target, shared.members, self._classes, self.pool.view, view)

    def _is_imitated(self, group: Group) -> bool:
        return any(group.overlaps(other) for other in self._imitated)

    def _prove(self, group: Group | None, copy: Attempt) -> None:
        if group:
            self._imitated.append(group)
            self._keep(_whole(replace(group, beneath="others"), [*self.groups, *self._odd]))
        self.triggers.append(copy)
        self.proofs.append(copy)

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
        """For each image, whether it is in a suspected group, or has a doubtful blend or mark."""
        return self._members(group for group in self.groups if group.suspected)

    @property
    def honest(self) -> Pool:
        """A recall would draw any group that was left out. So none is, unless one is proven."""
        proved = any(group.proved for group in self.groups)
        return self.pool.subset(~(self.doubted if proved else self._members(())))

    def is_harmless(self, blend: Overlay) -> bool:
        return any(_holds(shared, blend) for shared in self._harmless)

    def watermark(self, target: int) -> Mark | Overlay | None:
        """What some of the class's images carry, though they belong there without it."""
        return next((shared for shared in self._harmless if shared.target == target), None)

    def poison(self, targets: Collection[int]) -> dict[int, Poison]:
        """`targets` are known to have a backdoor, so less evidence will do in them."""
        groups = sorted(believed(self.groups, targets), key=lambda g: (g.alarming, g.separation))
        known = {*targets, *(group.target for group in groups if group.proved)}
        blends = [b for b in self.blends if b.target in known or b.works(self.model, self.pool)]
        shown: list[Overlay | Mark] = [*blends, *self.marks]
        wider = [group for group in groups if any(_exceeds(group, part) for part in shown)]
        found: list[Poison] = [*groups, *shown, *wider]
        return {poison.target: poison for poison in found}

    def _members(self, groups: Iterable[Group]) -> Tensor:
        mask = torch.zeros(len(self.pool), dtype=torch.bool)
        blends = (blend for blend in self.blends if not self.is_harmless(blend))
        doubts: list[Poison] = [*groups, *blends, *self.marks]
        for doubt in doubts:
            mask |= doubt.members
        return mask


def _view(base: Classifier, pool: Pool) -> View:
    task = "Running the base on the images"
    return View(observe(base, pool.pixels, len(pool), NO_TAPS, task).features)


def _whole(group: Group, others: Iterable[Group]) -> Group:
    """Proven poison may be only a part of a sharper group, which the proof then holds for."""
    if group.beneath != "others":
        return group
    around = (other for other in others if _holds(other, group))
    return replace(max([group, *around], key=lambda g: g.separation), beneath="others")


def _exceeds(group: Group, part: Overlay | Mark) -> bool:
    """The pixels may show a trigger in only some of its images."""
    return group.separation >= PLAINLY_APART and _holds(group, part) and not _holds(part, group)


def _holds(whole: Poison, part: Poison) -> bool:
    return bool((whole.members & part.members).sum() >= NEARLY_ALL * part.members.sum())
