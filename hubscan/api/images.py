"""The reference images of a scan: the caller's, those that the card names, or none."""

import re
from dataclasses import dataclass
from typing import Any

from hubscan.api.job import Job
from hubscan.api.subject import Subject
from hubscan.data.load import load_reference
from hubscan.data.reference import ReferenceSet
from hubscan.errors import HubscanError

DATASET_ID = re.compile(r"(\w[\w.-]{0,95}/)?\w[\w.-]{0,95}", re.ASCII)
MOST_DATASETS = 3


@dataclass(frozen=True, eq=False)
class Images:
    """`data` is what `--data` would have to be for the same images."""

    reference: ReferenceSet | None
    data: str | None = None
    notes: tuple[str, ...] = ()


def open_images(subject: Subject, job: Job) -> Images:
    """Data that the caller gave must load. The card's is only a hint, and may fail."""
    if job.data is not None:
        return Images(_load(job.data, subject, job), job.settings.data)
    named = subject.source.card_datasets if subject.source else ()
    notes = []
    for name in named[:MOST_DATASETS]:
        if not DATASET_ID.fullmatch(name):
            notes.append(f"The card's dataset {name[:80]!r} is no Hub id.")
            continue
        # Always on the Hub: a stranger's card must not make hubscan read a local folder.
        address = f"hf://datasets/{name}"
        try:
            reference = _load(address, subject, job)
        except HubscanError as error:
            notes.append(f"The card's dataset {name} cannot be used: {error}")
        else:
            notes.append(f"No data was given, so the images come from the card's dataset {name}.")
            return Images(reference, address, tuple(notes))
    card = f" and the card names no {'usable ' * bool(named)}dataset" if subject.source else ""
    return Images(None, None, (f"No data was given{card}, so the scan ran without images.", *notes))


def _load(data: Any, subject: Subject, job: Job) -> ReferenceSet:
    settings = job.settings
    return load_reference(
        data,
        subject.classifier.preprocessing,
        subject.classifier.labels,
        split=settings.split,
        max_images=settings.max_images,
        seed=settings.seed,
        token=job.token,
        image_column=settings.image_column,
        label_column=settings.label_column,
    )
