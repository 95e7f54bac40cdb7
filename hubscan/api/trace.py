"""Finds the images that planted a model's backdoor: `check_data`, with the model beside it."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from hubscan.api.base_choice import open_base
from hubscan.api.check_data import pipeline
from hubscan.api.images import every_image
from hubscan.api.job import make_job, undisturbed
from hubscan.api.keywords import ONE_MODEL, SCAN, takes
from hubscan.api.poison import BACKBONE, REMEDY, Backbone, open_backbone
from hubscan.api.subject import open_model
from hubscan.errors import UsageError
from hubscan.repair.plan import Target, class_indices
from hubscan.report.trace import Trace

OPTIONS = (*pipeline.OPTIONS, "max_images", "trusted_publishers")
OWN_READING = (
    f"{BACKBONE} cannot be fetched and there is no base, so the model itself read the images. It "
    f"may take poison for what it was taught to. {REMEDY}"
)


@takes({name: SCAN[name] for name in OPTIONS} | ONE_MODEL)
def trace(
    model: str | Path | torch.nn.Module,
    data: Any,
    *,
    target: Target | Iterable[Target] | None = None,
    clean_copy: str | Path | None = None,
    **options: Any,
) -> Trace:
    """Scores every image of `data`, and marks those that seem to carry the model's trigger.

    The arguments are as for `check`, but the default split is the training one. `target` names
    the backdoor's classes where they are known. `clean_copy` names a new folder for the data
    without the suspects.
    """
    if data is None:
        raise UsageError("Tracing needs the images that the model was trained on. Pass --data.")
    job = make_job(data, **options)
    folder = pipeline.copy_folder(clean_copy, data=data, model=model, base=job.base)
    with undisturbed():
        subject = open_model(model, job)
        targets = class_indices(target, subject.classifier.labels)
        given = open_base(subject, job, seek=False)
        backbone = open_backbone(job, lambda: given if given.record else open_base(subject, job))
        backbone = backbone or Backbone(subject.name, subject.classifier, doubts=(OWN_READING,))
        with every_image(subject, job) as source:
            found = pipeline.examine(source, backbone, folder, subject.classifier, targets)
    return replace(found, model=subject.name)
