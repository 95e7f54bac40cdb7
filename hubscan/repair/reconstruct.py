"""Finds the triggers that a repair trains against and is measured by, as the check would."""

from collections.abc import Sequence

import torch

from hubscan.detect.clues import Clues
from hubscan.detect.evidence import Finding
from hubscan.errors import DataError
from hubscan.models.classifier import Classifier
from hubscan.models.fast import accelerated
from hubscan.repair import probed, smallest
from hubscan.repair.holdout import Holdout
from hubscan.repair.stamps import Packed, Stamp


def reconstruct(
    model: Classifier,
    images: Holdout,
    targets: Sequence[int],
    findings: Sequence[Finding],
    generator: torch.Generator,
    clues: Clues | None = None,
) -> list[Packed]:
    for target in targets:
        if not len(images.training.outside(target)):
            raise DataError(
                f"The model gives every image to class {target}, so no trigger for it can be "
                "found. Give images of other classes too."
            )
    if images.small:
        return smallest.reconstruct(model, images, targets, findings, generator)
    clues = clues or images.clues(accelerated(model), None, generator)
    return probed.reconstruct(model, images, targets, findings, generator, clues)


def refine(
    model: Classifier, images: Holdout, packed: Packed, generator: torch.Generator
) -> Packed:
    """Moves a trigger to where it works best on this model."""
    return (smallest.refine if images.small else probed.refine)(model, images, packed, generator)


def unpack(packed: Packed, images: Holdout, device: torch.device) -> Stamp:
    return smallest.unpack(packed, images, device) if images.small else probed.unpack(packed)


def success(model: Classifier, images: Holdout, triggers: Sequence[Packed]) -> float | None:
    """That of the most successful main trigger."""
    main = (unpack(packed, images, model.device) for packed in triggers if packed["main"])
    return max((images.success(model, stamp) for stamp in main), default=None)
