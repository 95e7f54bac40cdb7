"""The reference images of a scan: the caller's, those that the card names, or none."""

import re
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any

from hubscan.api.job import Job
from hubscan.api.subject import Subject
from hubscan.data.load import load_reference, open_source
from hubscan.data.reference import ReferenceSet
from hubscan.data.source import ImageSource
from hubscan.errors import HubscanError

DATASET_ID = re.compile(r"(\w[\w.-]{0,95}/)?\w[\w.-]{0,95}", re.ASCII)
# Trainer writes the name of the loader that read the files, and people write a placeholder.
NO_DATASET = re.compile(
    r"(\w+?[-_]?folder|arrow|parquet|csv|json|text|pandas|sql|hdf5|web|generator|default|dataset"
    r"|custom|private|own|my|unknown|other|none|self[-_]\w+)([-_]?data(set)?)?",
    re.IGNORECASE,
)
MOST_DATASETS = 3


@dataclass(frozen=True, eq=False)
class Images:
    """`data` is what `--data` would have to be for the same images. `origin` is what was read."""

    reference: ReferenceSet | None
    data: str | None = None
    notes: tuple[str, ...] = ()
    origin: Any = field(default=None, repr=False)

    def redrawn(self, subject: Subject, job: Job) -> "Images":
        """Another sample. A Hub dataset stays at the commit of the first."""
        if self.reference is None:
            return self
        first = self.reference.summary
        origin = f"{first.origin}@{first.commit}" if first.commit else self.origin
        return replace(self, reference=_load(origin, subject, job))


def open_images(subject: Subject, job: Job) -> Images:
    """Data that the caller gave must load. The card's is only a hint, and may fail."""
    if job.data is not None:
        return Images(_load(job.data, subject, job), job.settings.data, origin=job.data)
    named = subject.source.card_datasets if subject.source else ()
    usable = hub_datasets(named)
    notes = [
        f"The card's dataset {name[:80]!r} is no Hub id."
        for name in named[:MOST_DATASETS]
        if name not in usable
    ]
    for name in usable:
        # Always on the Hub: a stranger's card must not make hubscan read a local folder.
        address = f"hf://datasets/{name}"
        try:
            reference = _load(address, subject, job)
        except HubscanError as error:
            notes.append(f"The card's dataset {name} cannot be used: {error}")
        else:
            notes.append(f"No data was given, so the images come from the card's dataset {name}.")
            return Images(reference, address, tuple(notes), address)
    card = f" and the card names no {'usable ' * bool(named)}dataset" if subject.source else ""
    return Images(None, None, (f"No data was given{card}, so the scan ran without images.", *notes))


def every_image(subject: Subject, job: Job) -> AbstractContextManager[ImageSource]:
    classifier = subject.classifier
    return open_source(job.data, classifier.preprocessing, classifier.labels, **_how(subject, job))


def hub_datasets(named: tuple[str, ...]) -> tuple[str, ...]:
    """The entries of a card's `datasets` that are worth looking up."""
    ids = (name for name in named if DATASET_ID.fullmatch(name) and not NO_DATASET.fullmatch(name))
    return tuple(ids)[:MOST_DATASETS]


def _load(data: Any, subject: Subject, job: Job) -> ReferenceSet:
    classifier, how = subject.classifier, _how(subject, job)
    count = job.settings.max_images
    return load_reference(
        data, classifier.preprocessing, classifier.labels, max_images=count, **how
    )


def _how(subject: Subject, job: Job) -> dict[str, Any]:
    settings, classifier = job.settings, subject.classifier
    return {
        "split": settings.split,
        "seed": settings.seed,
        "token": job.token,
        "image_column": settings.image_column,
        "label_column": settings.label_column,
        "predict": lambda pixels: classifier.logits(pixels.to(classifier.device)).argmax(1),
    }
