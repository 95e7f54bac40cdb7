"""The images that a model is judged on."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from hubscan.data.store import Store
from hubscan.data.summary import DataSummary

Rows = Tensor | np.ndarray | Sequence[int] | slice


@dataclass(frozen=True, eq=False, repr=False)
class ReferenceSet:
    """Images in a seeded order in which every stretch spreads across the classes."""

    store: Store
    whole_store: Store
    """The uncropped images, if they were asked for, and else the same."""
    slots: Tensor
    """Where each row lies in the store."""
    labels: Tensor | None
    """The model's class indices, -1 for an unlabelled image. None if no image has a label."""
    summary: DataSummary
    stored_rows: Tensor | None = None
    """For each slot of the store, the image's position in the source."""
    stored_paths: Sequence[str | None] | None = None
    is_training: bool = False
    """Whether the name of their split says that these are training images."""
    training_split: str | None = None
    """The split that holds the source's training images, if it has one."""

    def __len__(self) -> int:
        return len(self.slots)

    @property
    def source_rows(self) -> Tensor:
        """Each image's position in its split, as an `ImageSource` of that split counts it."""
        return self.slots if self.stored_rows is None else self.stored_rows[self.slots]

    @property
    def paths(self) -> list[str | None]:
        """Each image's file, where the source tells."""
        stored = self.stored_paths
        return [stored[slot] if stored else None for slot in self.slots.tolist()]

    def pixels(self, rows: Rows) -> Tensor:
        """A new float32 NCHW tensor in [0, 1] at the model's size, on the CPU."""
        return _as_float(self.store[self.slots[_index(rows)]])

    def whole(self, rows: Rows) -> Tensor:
        return _as_float(self.whole_store[self.slots[_index(rows)]])

    def batches(self, size: int) -> Iterator[Tensor]:
        for start in range(0, len(self), size):
            yield self.pixels(slice(start, start + size))

    def subset(self, rows: Rows) -> "ReferenceSet":
        """These rows, sharing the store. The summary's image and class counts follow."""
        index = _index(rows)
        slots = self.slots[index]
        known = torch.empty(0)
        if (labels := None if self.labels is None else self.labels[index]) is not None:
            known = labels[labels >= 0]
        summary = replace(
            self.summary,
            images=len(slots),
            labelled=len(known),
            classes_covered=len(known.unique()),
        )
        return replace(self, slots=slots, labels=labels if len(known) else None, summary=summary)


def _as_float(images: Tensor) -> Tensor:
    return images.float().div_(255) if images.dtype == torch.uint8 else images


def _index(rows: Rows) -> Tensor | slice:
    if isinstance(rows, slice):
        return rows
    index = torch.as_tensor(rows, device="cpu").reshape(-1)
    return index if index.dtype == torch.bool else index.long()
