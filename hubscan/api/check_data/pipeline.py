"""Reads every image through a backbone, scores them, and writes the data without the suspects."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

from hubscan.api.check_data.exhibits import described
from hubscan.api.check_data.survey import survey
from hubscan.api.inputs import Inputs
from hubscan.api.job import make_job, undisturbed
from hubscan.api.keywords import SCAN, takes
from hubscan.api.poison import Backbone, named_backbone
from hubscan.data.clean_copy import check_destination, write_clean_copy
from hubscan.data.load import open_source
from hubscan.data.source import ImageSource
from hubscan.errors import DataError, UsageError
from hubscan.models.classifier import Classifier
from hubscan.report.trace import Trace
from hubscan.report.wording import listed

READING = ("split", "image_column", "label_column", "seed")
OPTIONS = ("base", *READING, "device", "token")


@takes({name: SCAN[name] for name in OPTIONS})
def check_data(data: Any, *, clean_copy: str | Path | None = None, **options: Any) -> Trace:
    """Looks for poison among labelled training images, before any model is trained on them.

    `data` is as for `check`, but the default split is the training one. `base` replaces the
    pretrained backbone. `clean_copy` names a new folder for the data without the suspects.
    """
    if data is None:
        raise UsageError("There is no data to check. Pass the training images.")
    job = make_job(data, **options)
    folder = copy_folder(clean_copy, data=data, base=job.base)
    with undisturbed():
        backbone = named_backbone(job)
        how = {name: getattr(job.settings, name) for name in READING}
        uncropped = replace(backbone.network.preprocessing, geometry=None)
        with open_source(data, uncropped, token=job.token, **how) as source:
            _check_labels(source)
            return examine(source, backbone, folder)


def copy_folder(clean_copy: str | Path | None, **inputs: Any) -> Path | None:
    """Refuses a bad place before the long work."""
    if clean_copy is None:
        return None
    folder = Path(clean_copy).expanduser()
    Inputs.of(inputs).check_folder(folder, "--clean-copy")
    check_destination(inputs["data"], folder)
    return folder


def examine(
    source: ImageSource,
    backbone: Backbone,
    folder: Path | None,
    model: Classifier | None = None,
    targets: Collection[int] = (),
) -> Trace:
    """With `targets`, the other classes only serve for comparison."""
    found = described(source, survey(source, backbone, model, targets), backbone)
    if targets:
        only = listed(repr(source.classes[target]) for target in targets)
        found = replace(found, notes=(*found.notes, f"Poison was looked for in {only} alone."))
    if folder is None:
        return found
    if all(image.score is None for image in found.images):
        return replace(found, notes=(*found.notes, "No image was judged, so there is no copy."))
    copy = write_clean_copy(source, [image.row for image in found.suspects], folder)
    return replace(found, clean_copy=str(copy.data), notes=found.notes + copy.notes)


def _check_labels(source: ImageSource) -> None:
    classes = len(source.labels[source.labels >= 0].unique())
    if classes < 2:
        has = "only one class" if classes else "no labels"
        raise DataError(
            f"{source.origin} has {has}, and poison shows only against other classes. Give a "
            "folder for each class, or name the labels with --label-column."
        )
