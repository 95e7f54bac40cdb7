"""Learns from a sample what the poison looks like, then scores every image."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from hubscan.api.base_choice import open_base
from hubscan.api.case import Case
from hubscan.api.images import every_image, open_images
from hubscan.api.job import make_job, undisturbed
from hubscan.api.keywords import ONE_MODEL, SCAN, takes
from hubscan.api.subject import open_model
from hubscan.api.trace.exhibits import exhibits
from hubscan.api.trace.scores import scored
from hubscan.api.trace.survey import survey
from hubscan.errors import UsageError
from hubscan.repair.plan import Target, class_indices
from hubscan.report.traced import Trace

OPTIONS = (
    "trusted_publishers",
    "base",
    "split",
    "max_images",
    "image_column",
    "label_column",
    "seed",
    "device",
    "token",
)


@takes({name: SCAN[name] for name in OPTIONS} | ONE_MODEL)
def trace(
    model: str | Path | torch.nn.Module,
    data: Any,
    *,
    target: Target | Iterable[Target] | None = None,
    **options: Any,
) -> Trace:
    """Scores every image of `data`, and marks those that seem to carry the model's trigger.

    The arguments are as for `check`, but the default split is the training one. `target` names
    the backdoor's classes where they are known. `max_images` is the size of the sample that shows
    what to look for. Nothing is moved or deleted.
    """
    if data is None:
        raise UsageError("Tracing needs the images that the model was trained on. Pass --data.")
    job = make_job(data, **options)
    with undisturbed():
        subject = open_model(model, job)
        named = class_indices(target, subject.classifier.labels)
        base = open_base(subject, job)
        with every_image(subject, job) as source:
            job = replace(job, settings=replace(job.settings, split=source.split))
            found = survey(Case(subject, open_images(subject, job), base, job), named)
            images, classes = scored(source, found)
            groups, thumbnails = exhibits(source, found, images, classes)
    notes = (*source.notes, *base.notes, *found.notes)
    if unread := [image for image in images if image.score is None]:
        first = unread[0].path or f"row {unread[0].row}"
        notes += (f"{len(unread):,} could not be read and have no score, such as {first}.",)
    name = base.record.name if base.record else None
    return Trace(subject.name, source.origin, name, images, groups, notes, thumbnails)
