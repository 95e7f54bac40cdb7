"""The images of a Trainer's data loader, in a form that a scan reads."""

from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import IterableDataset, Subset

from hubscan.api.job import Job
from hubscan.data.load import load_reference
from hubscan.data.readers.torch_dataset import is_stock_folder
from hubscan.errors import DataError
from hubscan.models.classifier import Classifier
from hubscan.models.preprocessing import Normalisation

PROBED = 16


def images_of(loader: Any, model: Classifier, job: Job) -> Any:
    """The stored images if there are any, since a random crop can cut a trigger off.

    Otherwise they are taken from what the model is fed. Raises DataError if neither can be read.
    """
    dataset = loader.dataset
    if isinstance(dataset, IterableDataset) or not hasattr(dataset, "__len__"):
        raise DataError("It is a stream, which reading could use up.")
    if (stored := _stored(dataset)) is not None:
        with suppress(DataError):
            return _probed(stored, model, job)
    return _probed(Batched(dataset, loader.collate_fn, model.preprocessing.normalise), model, job)


@dataclass(frozen=True)
class Batched:
    """Each example as the Trainer's collator makes it, less the normalisation."""

    dataset: Any
    collate: Any
    normalisation: Normalisation

    def __len__(self) -> int:
        return len(self.dataset)

    def __getitem__(self, row: int) -> tuple[Tensor, Any]:
        batch, undone = self.collate([self.dataset[row]]), self.normalisation
        mean, std = (torch.tensor(values).view(-1, 1, 1) for values in (undone.mean, undone.std))
        pixels = batch["pixel_values"][0].float().cpu() * std + mean
        if undone.order:
            pixels = pixels[torch.tensor(undone.order).argsort()]
        return pixels.clamp(0, 1), batch["labels"][0]


def _stored(dataset: Any) -> Any:
    """The dataset without its transform, or None if that cannot be taken off."""
    if hasattr(dataset, "with_transform"):
        return dataset.with_format(None)
    if isinstance(dataset, Subset) and is_stock_folder(dataset.dataset):
        return Subset(_stored(dataset.dataset), dataset.indices)
    if is_stock_folder(dataset):
        bare = copy(dataset)
        bare.transform = None
        return bare
    return None


def _probed(data: Any, model: Classifier, job: Job) -> Any:
    """Reads a few as the scan will, which must find the model's classes among their labels."""
    few = load_reference(
        data,
        model.preprocessing,
        model.labels,
        max_images=PROBED,
        image_column=job.settings.image_column,
        label_column=job.settings.label_column,
    )
    if few.labels is None or few.summary.set_aside:
        raise DataError("Its labels are not the model's classes.")
    return data
