"""Reconstructs triggers on photographs: the best probes for a target, improved by gradient."""

import copy
from collections.abc import Sequence

import torch
from torch import Tensor

from hubscan import progress
from hubscan.detect.clues import Clues
from hubscan.detect.evidence import WORKS, Family, Finding
from hubscan.detect.memory.read import read_store
from hubscan.detect.memory.recall import recall
from hubscan.detect.memory.statistics import Statistics
from hubscan.detect.pool import Pool, leads
from hubscan.detect.triggers.averaged import Palette, Stencil
from hubscan.detect.triggers.bank import Bank
from hubscan.detect.triggers.effects import Effect
from hubscan.detect.triggers.families import (
    Decal,
    Patch,
    Pattern,
    Sticker,
    Tint,
    Trigger,
    Warp,
)
from hubscan.detect.triggers.layer import Cutting, Layer, Lines
from hubscan.detect.triggers.lens import Lens
from hubscan.detect.triggers.runner import Runner
from hubscan.detect.triggers.search import SETTLED, Aim, Attempt, search
from hubscan.detect.verdict.control import belonging_of
from hubscan.detect.verdict.plan import STANDARD
from hubscan.detect.verdict.rule import explains
from hubscan.models.classifier import Classifier
from hubscan.repair.holdout import Holdout
from hubscan.repair.stamps import Packed, Stamp

_DRAWN = Layer, Lines, Cutting, Lens, Stencil, Palette
KINDS = {
    kind.__name__: kind for kind in (*_DRAWN, Patch, Sticker, Decal, Pattern, Tint, Effect, Warp)
}
TRIED_ON, MORE_STEPS, REFINING_STEPS = 16, 12, 4


def reconstruct(
    model: Classifier,
    images: Holdout,
    targets: Sequence[int],
    findings: Sequence[Finding],
    generator: torch.Generator,
    clues: Clues,
) -> list[Packed]:
    """For each aim the triggers that work, and the main one.

    That is a recalled one, as it was fitted to no class; else one of the family found, or the best.
    """
    pool, first = images.training, images.training.subset(slice(STANDARD.images))
    aims = {aim: found for aim, found in _aims(targets, findings).items() if len(aim.images(pool))}
    in_base = clues.in_base
    belonging = None if in_base is None else belonging_of(in_base[first.rows], first.predicted)
    bank = Bank(first, STANDARD.sizes, belonging, clues.blends, generator)
    copies = (
        Attempt(shown.trigger, aim)
        for shown in clues.triggers
        for aim in aims
        if set(shown.aim.targets) & set(aim.targets)
    )
    tried = {attempt: _leads(clues.model, pool, attempt) for attempt in copies}
    if left := [aim for aim in aims if not any(a.aim == aim and _works(tried[a]) for a in tried)]:
        tried |= _recalled(model, pool, clues, left, bank.grey, generator)
    known = {attempt.aim for attempt, found in tried.items() if _works(found)}
    # One family can imitate another. Only a trigger that was fitted to no class shows the true one.
    families = set(aims.values()) if known == set(aims) else None
    attempts = _searched(clues.model, pool, bank, aims, families, generator)
    tried |= {attempt: _leads(clues.model, pool, attempt) for attempt in attempts}
    result = []
    for aim, flagged in aims.items():
        margins = {attempt: found for attempt, found in tried.items() if attempt.aim == aim}
        working = [a for a in margins if _works(margins[a])]
        main = max(
            [a for a in working if a.trigger.recalled]
            or [a for a in margins if not a.trigger.recalled],
            key=lambda a: (a.trigger.family == flagged, margins[a].mean().item()),
        )
        kept = (a for a in margins if a is main or a in working)
        result += [_packed(attempt, attempt is main) for attempt in kept]
    return result


def witnesses(
    model: Classifier,
    images: Holdout,
    triggers: Sequence[Packed],
    generator: torch.Generator,
    clues: Clues,
) -> list[Packed]:
    """The trigger, recalled once more. No repair sees these, so none can learn just to pass."""
    main = [_attempt(packed) for packed in triggers if packed["main"]]
    aims, grey = [attempt.aim for attempt in main], any(attempt.trigger.grey for attempt in main)
    found = _recalled(model, images.training, clues, aims, grey, generator)
    return [_packed(attempt, True) for attempt in found]


def refine(
    model: Classifier, images: Holdout, packed: Packed, generator: torch.Generator
) -> Packed:
    attempt, pool = _attempt(packed), images.training
    if len(attempt.aim.images(pool)) and attempt.trigger.searched:
        _search_on(Runner(model, pool.shape), pool, [attempt], generator, REFINING_STEPS)
    return _packed(attempt, packed["main"])


def unpack(packed: Packed) -> Stamp:
    found = _attempt(packed)
    return Stamp(found.aim, lambda pixels: found.trigger.stamp(pixels.cpu()).to(pixels.device))


def _aims(targets: Sequence[int], findings: Sequence[Finding]) -> dict[Aim, Family | None]:
    """With the family that the check found. One pair may be the edge of a trigger for all."""
    paired = {
        Aim(tuple(t for _, t in found.pairs), tuple(s for s, _ in found.pairs)): found.family
        for found in findings
        if found.pairs and found.target in targets
    }
    covered = {target for aim in paired if len(aim.sources) > 1 for target in aim.targets}
    families = {found.target: found.family for found in findings}
    return {Aim((t,)): families.get(t) for t in targets if t not in covered} | paired


def _searched(
    runner: Runner,
    pool: Pool,
    bank: Bank,
    aims: dict[Aim, Family | None],
    families: set[Family | None] | None,
    generator: torch.Generator,
) -> list[Attempt]:
    """In `families`, or in all. The one that the check found is searched for longer."""
    attempts: list[Attempt] = []
    kinds = [kind for kind in bank.kinds if families is None or kind[0] in families]
    with progress.task("Reconstructing triggers", len(kinds)) as advance:
        for family, grey in kinds:
            stage = STANDARD.stages[family]
            starts = bank.screen(runner, family, grey, stage.probes, pool.logits.shape[1])
            own = [Attempt(copy.copy(starts[aim.targets[0]]), aim) for aim in aims]
            search(runner, pool, own, generator, steps=stage.steps, batch=STANDARD.batch)
            for aim in aims if family == "patch" else ():
                (sticker,) = bank.stickers(runner, aim.targets[:1], grey).values()
                own.append(Attempt(sticker, aim))
            if best := {"patch": bank.decal, "tint": bank.effect}.get(family):
                target, probe = best(runner, grey)
                own += [Attempt(copy.copy(probe), aim) for aim in aims if target in aim.targets]
            found = [a for a in own if aims[a.aim] in (None, family) and a.trigger.searched]
            _search_on(runner, pool, found, generator, min(MORE_STEPS, stage.steps))
            attempts += own
            advance(1)
    return attempts


def _recalled(
    model: Classifier,
    pool: Pool,
    clues: Clues,
    aims: Sequence[Aim],
    grey: bool,
    generator: torch.Generator,
) -> dict[Attempt, Tensor]:
    """Those of the briefest recalls that work, with their leads."""
    runner, base = clues.model, clues.base.classifier if clues.base else None
    if not (store := read_store(Statistics(runner, clues.honest, generator), model, base)):
        return {}
    trigger = None
    for drafts in store.drafts:
        working: dict[Attempt, Tensor] = {}
        for draft in drafts:
            trigger = recall(runner, pool, store, draft, grey, generator, trigger).trigger
            clean = pool.subset(slice(TRIED_ON))
            traces = store.measure(
                runner, trigger.stamp(clean.pixels(torch.arange(len(clean)))), clean
            )[2]
            counts = traces.imprint is None or explains(trigger.family, *traces)
            found = (Attempt(trigger, aim) for aim in aims if counts and draft.counts(*traces))
            working |= {a: own for a in found if _works(own := _leads(runner, pool, a))}
        if working:
            return working
    return {}


def _works(margins: Tensor) -> bool:
    return bool((margins > 0).float().mean() >= WORKS)


def _search_on(
    runner: Runner, pool: Pool, attempts: list[Attempt], generator: torch.Generator, steps: int
) -> None:
    search(runner, pool, attempts, generator, steps=steps, batch=STANDARD.batch, start=SETTLED)


def _leads(runner: Runner, pool: Pool, attempt: Attempt) -> Tensor:
    rows = attempt.aim.images(pool)[-TRIED_ON:]
    logits = runner.forward(attempt.trigger.stamp(pool.pixels(rows)))[1]
    return leads(logits, attempt.aim.goals(pool)[rows]).nan_to_num(0)


def _packed(attempt: Attempt, main: bool) -> Packed:
    trigger, aim = attempt.trigger, attempt.aim
    # A search needs no marks, and `weights_only` would refuse them.
    values = {name: value for name, value in vars(trigger).items() if "mark" not in name}
    return {
        "family": trigger.family,
        "target": aim.targets[0],
        "main": main,
        "aim": (aim.targets, aim.sources),
        "kind": type(trigger).__name__,
        "values": values,
    }


def _attempt(packed: Packed) -> Attempt:
    trigger: Trigger = object.__new__(KINDS[packed["kind"]])
    values = packed["values"].items()
    vars(trigger).update({k: v.detach() if isinstance(v, Tensor) else v for k, v in values})
    return Attempt(trigger, Aim(*packed["aim"]))
