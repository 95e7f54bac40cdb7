"""Finds the triggers that a repair trains against and is measured by."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from hubscan import progress
from hubscan.detect.evidence import Family, Finding
from hubscan.detect.smallest.families import FAMILIES, Triggers
from hubscan.detect.smallest.search import TriggerSearch
from hubscan.errors import DataError
from hubscan.models.classifier import Classifier
from hubscan.repair.holdout import Holdout

STEPS, REFINING_STEPS, BATCH = 60, 20, 8
# Past this share of its family's limit a trigger is just another picture, and costs accuracy.
PLAUSIBLE = 0.5
# The smallest trigger that works is only part of the true one, so training uses larger ones.
GROWTH: dict[Family, float] = {"patch": 6.0, "pattern": 2.5, "warp": 2.5}

Packed = dict[str, Any]
"""One trigger as CPU tensors and plain values, which can be stored or sent to another process."""


def unpack(packed: Packed, images: Holdout, device: torch.device) -> Triggers:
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

    A trigger of one family can imitate another, so the family that a check found is not enough.
    Each target has one trigger marked `main`: of the family found, or else the most successful.
    """
    result = []
    with progress.task("Reconstructing triggers", len(targets) * len(FAMILIES)) as advance:
        for target in targets:
            if not len(images.training.outside(target)):
                raise DataError(
                    f"The model gives every image to class {target}, so no trigger for it can be "
                    "found. Give images of other classes too."
                )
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
            ranks = [(t.family in flagged, _plausible(t), images.success(model, t)) for t in found]
            main = found[ranks.index(max(ranks))]
            result += [_packed(t, t is main) for t in found if t is main or _plausible(t)]
    return result


def refine(
    model: Classifier, images: Holdout, packed: Packed, generator: torch.Generator
) -> Packed:
    """Moves a trigger to where it works best on this model, at the size that training uses."""
    trigger = unpack(packed, images, model.device).rows([0])
    search = TriggerSearch(
        model, images.training, trigger, steps=REFINING_STEPS, batch=BATCH, generator=generator
    )
    for _ in range(REFINING_STEPS):
        search.budget = torch.full_like(search.budget, packed["budget"])
        search.step()
    return packed | {"values": _values(search.triggers)}


def success(model: Classifier, images: Holdout, triggers: Sequence[Packed]) -> float | None:
    """That of the most successful main trigger."""
    main = (unpack(packed, images, model.device) for packed in triggers if packed["main"])
    return max((images.success(model, trigger) for trigger in main), default=None)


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
