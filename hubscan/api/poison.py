"""The one way from images to poison, so that no two commands disagree about an image."""

from dataclasses import replace

import torch

from hubscan.api.base import Base, fetch
from hubscan.api.job import Job
from hubscan.api.subject import Subject
from hubscan.data.reference import ReferenceSet
from hubscan.detect.poison import Poison, find_poison
from hubscan.errors import HubError
from hubscan.hub.client import Unreachable
from hubscan.models.classifier import Classifier
from hubscan.models.load import load

BACKBONE, SIDE = "timm/resnet18.a1_in1k", 160
NOT_JUDGED = (
    f"The images were not searched for poison: {BACKBONE} is not cached, and there is no base. "
    "Run once with the Hub in reach, or name a base with --base."
)


def default_backbone(job: Job) -> Classifier:
    backbone = load(fetch(BACKBONE, job.token)).to(job.settings.device)
    whole = replace(backbone.preprocessing, size=(SIDE, SIDE), geometry=None)
    return replace(backbone, preprocessing=whole)


def open_backbone(job: Job, base: Base) -> Classifier | None:
    """The default one. Offline and without it, the model's base, if there is one."""
    try:
        return default_backbone(job)
    except HubError as error:
        if isinstance(error, Unreachable) or "HF_HUB_OFFLINE" in str(error):
            return base.classifier
        raise


def poison_in(
    images: ReferenceSet, subject: Subject, base: Base, job: Job, labels: torch.Tensor | None = None
) -> Poison | None:
    """`labels` stand in for the images' own. None if there are neither, or is no backbone."""
    labels = images.labels if labels is None else labels
    if labels is None or (backbone := open_backbone(job, base)) is None:
        return None
    return find_poison(images.pixels, labels, backbone, subject.classifier)
