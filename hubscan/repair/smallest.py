"""Reconstructs triggers on small images: the smallest of each family that works."""

from collections.abc import Sequence

import torch
from torch import Tensor

from hubscan import progress
from hubscan.detect.evidence import WORKS, Family, Finding
from hubscan.detect.smallest.families import FAMILIES, Triggers
from hubscan.detect.smallest.search import TriggerSearch
from hubscan.detect.smallest.square import plain_square
from hubscan.detect.triggers.search import Aim
from hubscan.models.classifier import Classifier
from hubscan.repair.holdout import Holdout
from hubscan.repair.stamps import Packed, Stamp

STEPS, REFINING_STEPS, BATCH = 60, 20, 8
# Past this share of its family's limit a trigger is just another picture, and costs accuracy.
PLAUSIBLE = 0.5
# The smallest trigger that works is only part of the true one, so training uses larger ones.
GROWTH: dict[Family, float] = {"patch": 6.0, "pattern": 2.5, "warp": 2.5}


def unpack(packed: Packed, images: Holdout, device: torch.device) -> Stamp:
    return _stamp(_trigger(packed, images, device))


def _stamp(trigger: Triggers) -> Stamp:
    return Stamp(Aim((int(trigger.targets),)), lambda pixels: trigger.stamp(pixels[None])[0])


def _trigger(packed: Packed, images: Holdout, device: torch.device) -> Triggers:
    kind = next(kind for kind in FAMILIES if kind.family == packed["family"])
    targets = torch.tensor([packed["target"]], device=device)
    trigger = kind(targets, images.training.shape, torch.Generator())
    trigger.values = packed["values"].to(device)
    return trigger


def reconstruct(
    model: Classifier,
    images: Holdout,
    targets: Sequence[int],
    findings: Sequence[Finding],
    generator: torch.Generator,
) -> list[Packed]:
    """For each target, the smallest trigger of every family that has a plausible one.

    The main one is of the family that the check found, or else the most successful.
    """
    result = []
    with progress.task("Reconstructing triggers", len(targets) * len(FAMILIES)) as advance:
        for target in targets:
            found = []
            for kind in FAMILIES:
                start = kind(
                    torch.tensor([target], device=model.device), images.training.shape, generator
                )
                search = TriggerSearch(
                    model, images.training, start, steps=STEPS, batch=BATCH, generator=generator
                )
                found.append(search.run())
                advance(1)
            flagged = [finding.family for finding in findings if finding.target == target][:1]
            ranks = [
                (t.family in flagged, _plausible(t), images.success(model, _stamp(t)))
                for t in found
            ]
            main = found[ranks.index(max(ranks))]
            own = [_packed(t, t is main) for t in found if t is main or _plausible(t)]
            result += own + _squares(model, images, own[0], generator)
    return result


def _squares(
    model: Classifier, images: Holdout, packed: Packed, generator: torch.Generator
) -> list[Packed]:
    """A plain square, if one works in this patch's place. It is trained against as it is."""
    if packed["family"] != "patch":
        return []
    grown = _trigger(refine(model, images, packed, generator), images, model.device)
    square = plain_square(model, images.training, grown)
    works = images.success(model, _stamp(square)) >= WORKS
    return [_packed(square, packed["main"]) | {"fixed": True}] if works else []


def refine(
    model: Classifier, images: Holdout, packed: Packed, generator: torch.Generator
) -> Packed:
    """Moves a trigger to where it works best on this model, at the size that training uses."""
    if packed.get("fixed"):
        return packed
    trigger = _trigger(packed, images, model.device).rows([0])
    search = TriggerSearch(
        model, images.training, trigger, steps=REFINING_STEPS, batch=BATCH, generator=generator
    )
    for _ in range(REFINING_STEPS):
        search.budget = torch.full_like(search.budget, packed["budget"])
        search.step()
    return packed | {"values": _values(search.triggers)}


def _plausible(trigger: Triggers) -> bool:
    return trigger.sizes().item() < PLAUSIBLE * trigger.largest


def _packed(trigger: Triggers, main: bool) -> Packed:
    size = trigger.sizes().item()
    return {
        "family": trigger.family,
        "target": int(trigger.targets),
        "values": _values(trigger),
        "budget": max(size, min(GROWTH[trigger.family] * size, PLAUSIBLE * trigger.largest)),
        "main": main,
    }


def _values(trigger: Triggers) -> Tensor:
    return trigger.values.detach().cpu()
