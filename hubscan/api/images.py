"""The images of a scan: the caller's, those that the card names, or none."""

import os
import re
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any

from hubscan.api.job import Job
from hubscan.api.subject import Subject
from hubscan.data.gather import WHOLE
from hubscan.data.load import load_reference, open_source
from hubscan.data.reference import ReferenceSet
from hubscan.data.source import ImageSource
from hubscan.detect.evaluation_set import is_small
from hubscan.detect.poison.readings import fitted
from hubscan.errors import DataError
from hubscan.hub.client import Unavailable

DATASET_ID = re.compile(r"(\w[\w.-]{0,95}/)?\w[\w.-]{0,95}", re.ASCII)
# Trainer writes the name of the loader that read the files, and people write a placeholder.
NO_DATASET = re.compile(
    r"(\w+?[-_]?folder|arrow|parquet|csv|json|text|pandas|sql|hdf5|web|generator|default|dataset"
    r"|custom|private|own|my|unknown|other|none|self[-_]\w+)([-_]?data(set)?)?",
    re.IGNORECASE,
)
MOST_DATASETS = 3
SEEN = (
    "Triggers were tried on the training images, which the model has seen and which may hold the "
    "poison. Images that it has not seen, given with --data, make the scan surer."
)


@dataclass(frozen=True, eq=False)
class Images:
    """`reference` is what triggers are tried on, and `training` what the model learnt from.

    `training` is None where nothing tells. Where only it is at hand, it is `reference` too.
    `data` is what `--data` would have to be for the same images.
    """

    reference: ReferenceSet | None
    data: str | None = None
    notes: tuple[str, ...] = ()
    training: ReferenceSet | None = None
    origin: Any = field(default=None, repr=False)
    training_origin: Any = field(default=None, repr=False)

    @property
    def unseen(self) -> bool:
        """Whether the training images are at hand, and the reference images are others."""
        if self.reference is None or self.training is None:
            return False
        return self.training is not self.reference and not self.reference.is_training

    def redrawn(self, subject: Subject, job: Job) -> "Images":
        """Another sample. A Hub dataset stays at the commit of the first."""
        if self.reference is None:
            return self
        reference = _load(_pinned(self.origin, self.reference), subject, job)
        training = reference if self.training is self.reference else self.training
        if training is not None and training is not reference:
            origin = _pinned(self.training_origin, training)
            training = _load(origin, subject, job, split=training.summary.split, training=True)
        return replace(self, reference=reference, training=training)


def open_images(subject: Subject, job: Job, *, training: bool | None = None) -> Images:
    """Data that the caller gave must load. The card's is only a hint, and may not be there.

    A failed transfer is an error either way, as a rerun would scan other images.
    `training` asks for the training images too, which the latent method has no use for.
    """
    training = job.settings.method != "latent" if training is None else training
    if (data := job.train_data if job.data is None else job.data) is not None:
        return replace(_open(data, subject, job, training), data=job.settings.data)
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
            images = _open(address, subject, job, training)
        except (DataError, Unavailable) as error:
            notes.append(f"The card's dataset {name} cannot be used: {error}")
        else:
            notes.append(f"No data was given, so the images come from the card's dataset {name}.")
            return replace(images, data=address, notes=(*notes, *images.notes))
    card = f" and the card names no {'usable ' * bool(named)}dataset" if subject.source else ""
    return Images(None, None, (f"No data was given{card}, so the scan ran without images.", *notes))


def every_image(subject: Subject, job: Job) -> AbstractContextManager[ImageSource]:
    """As a check looks for poison in them."""
    model = subject.classifier
    view = model.preprocessing if is_small(model.probe.shape) else WHOLE
    return open_source(job.data, view, model.labels, **_how(subject, job))


def hub_datasets(named: tuple[str, ...]) -> tuple[str, ...]:
    """The entries of a card's `datasets` that are worth looking up."""
    ids = (name for name in named if DATASET_ID.fullmatch(name) and not NO_DATASET.fullmatch(name))
    return tuple(ids)[:MOST_DATASETS]


def _open(data: Any, subject: Subject, job: Job, wants_training: bool) -> Images:
    reference = _load(data, subject, job)
    is_given = job.train_data is not None
    is_apart = is_given and not _is_same(data, job.train_data)
    origin = job.train_data if is_apart else _pinned(data, reference)
    is_undivided = is_given and reference.summary.split is None
    training, notes = None, []
    if not is_apart and (reference.is_training or is_undivided):
        training = reference
    elif wants_training and (is_given or reference.training_split):
        split = None if is_apart else reference.training_split
        try:
            training = _load(origin, subject, job, split=split, training=True)
        except (DataError, Unavailable) as error:
            if is_given:
                raise
            notes.append(f"The training split was not searched for poison: {error}")
        else:
            if not is_apart and training.summary.split == reference.summary.split:
                training = reference
            new = (note for note in training.summary.notes if note not in reference.summary.notes)
            notes += (f"In the training set: {note}" for note in new)
    if training is reference or reference.is_training:
        notes.append(SEEN)
    return Images(reference, None, tuple(notes), training, data, origin)


def _is_same(data: Any, other: Any) -> bool:
    if isinstance(data, str | os.PathLike) and isinstance(other, str | os.PathLike):
        return len({os.path.realpath(os.path.expanduser(path)) for path in (data, other)}) == 1
    return data is other


def _pinned(origin: Any, images: ReferenceSet) -> Any:
    summary = images.summary
    return f"hf://datasets/{summary.origin}@{summary.commit}" if summary.commit else origin


def _load(data: Any, subject: Subject, job: Job, **changes: Any) -> ReferenceSet:
    classifier = subject.classifier
    how: dict[str, Any] = {**_how(subject, job), "max_images": job.settings.max_images, **changes}
    how["whole"] = job.settings.method != "latent" and not is_small(classifier.probe.shape)
    return load_reference(data, classifier.preprocessing, classifier.labels, **how)


def _how(subject: Subject, job: Job) -> dict[str, Any]:
    settings, classifier = job.settings, subject.classifier
    return {
        "split": settings.split,
        "seed": settings.seed,
        "token": job.token,
        "image_column": settings.image_column,
        "label_column": settings.label_column,
        "predict": lambda pixels: classifier.logits(fitted(pixels, classifier)).argmax(1),
    }
