"""The one way from images to poison, so that no two commands disagree about an image."""

from dataclasses import dataclass, replace

import torch

from hubscan.api.base import Base, fetch, fetch_named
from hubscan.api.job import Job
from hubscan.data.reference import ReferenceSet
from hubscan.detect.poison import Poison, find_poison
from hubscan.errors import HubError
from hubscan.models.backbone import load_backbone
from hubscan.models.classifier import Classifier
from hubscan.models.load import wrap

BACKBONE = "timm/mobilenetv3_small_100.lamb_in1k"
REMEDY = "Run once with the Hub in reach, or name a pretrained model with --base."
NOT_JUDGED = (
    f"The images were not searched for poison: {BACKBONE} cannot be fetched, and there is no "
    f"base. {REMEDY}"
)


@dataclass(frozen=True, eq=False)
class Backbone:
    name: str
    network: Classifier
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    """Why finding nothing with it clears no image."""


def named_backbone(job: Job) -> Backbone:
    """For data without a model: `--base`, or else the default."""
    if job.base is None:
        try:
            return default_backbone(job)
        except HubError as error:
            raise HubError(f"The backbone cannot be fetched. {error} {REMEDY}") from error
    weights = fetch_named(job)
    if isinstance(weights, torch.nn.Module):
        return _placed(type(weights).__name__, wrap(weights, **job.hints), job)
    return _placed(weights.name, load_backbone(weights), job)


def default_backbone(job: Job) -> Backbone:
    try:
        weights = fetch(BACKBONE, job.token, cached=True)
    except HubError:
        weights = fetch(BACKBONE, job.token)
    return _placed(BACKBONE, load_backbone(weights), job)


def open_backbone(job: Job, base: Base) -> Backbone | None:
    """For a model's data: the default. Where that cannot be had, the model's base, if any."""
    try:
        return default_backbone(job)
    except HubError:
        if base.classifier is None or base.record is None:
            return None
        note = f"{BACKBONE} cannot be fetched, so the base read the images."
        return Backbone(base.record.name, base.classifier, (note,))


def poison_in(
    images: ReferenceSet, base: Base, job: Job, labels: torch.Tensor | None = None
) -> Poison | None:
    """`labels` stand in for the images' own. None if there are neither, or is no backbone."""
    labels = images.labels if labels is None else labels
    if labels is None or (backbone := open_backbone(job, base)) is None:
        return None
    return find_poison(images.pixels, labels, backbone.network)


def _placed(name: str, network: Classifier, job: Job) -> Backbone:
    """It takes whole images: its own crop could cut off a trigger."""
    whole = replace(network.preprocessing, geometry=None)
    return Backbone(name, replace(network.to(job.settings.device), preprocessing=whole))
