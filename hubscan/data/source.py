"""Every image of a source, in its own order, a batch at a time."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hubscan.data import gather
from hubscan.data.collection import Collection
from hubscan.models.preprocessing import Preprocessing


@dataclass(frozen=True)
class Record:
    row: int
    """The position in the split, from 0."""
    path: str | None
    label: int | None
    """An index into `classes`. None if the image has no label, or one that the model lacks."""
    label_text: str
    """The label as the source has it, or nothing."""
    error: str | None = None
    """Why the image cannot be read."""


@dataclass(frozen=True, eq=False)
class Batch:
    records: tuple[Record, ...]
    """Those of the readable images, one for each in `pixels`."""
    pixels: Tensor
    """Float32 NCHW in [0, 1] at the model's size, on the CPU. Empty if none could be read."""
    unreadable: tuple[Record, ...]


class ImageSource:
    """It can be read any number of times while it is open."""

    def __init__(
        self,
        data: Any,
        collection: Collection,
        preprocessing: Preprocessing,
        classes: tuple[str, ...],
        seeded: Callable[[int], AbstractContextManager[None]],
    ) -> None:
        self.data, self.collection, self._seeded = data, collection, seeded
        self._reader, matched = gather.Reader(collection, preprocessing), collection.labels
        self._order = np.argsort(collection.source_rows(list(range(len(self)))))
        self.origin, self.split = collection.origin, collection.split
        self.commit = collection.commit
        self.classes = classes or (matched.column.names if matched.column else ())
        """The model's class names, or without a model the data's."""
        self.labels = torch.from_numpy(matched.classes[self._order].clip(min=-1))
        """For each row an index into `classes`, or -1."""
        self.label_source = matched.description if matched.usable else None

    def __len__(self) -> int:
        return len(self.collection.labels.classes)

    @property
    def notes(self) -> tuple[str, ...]:
        return self._reader.notes

    def stored_rows(self, rows: Iterable[int]) -> list[int]:
        """The collection's numbers for these rows."""
        return list(self._order[list(rows)].tolist())

    def batches(self, size: int, rows: Iterable[int] | None = None) -> Iterator[Batch]:
        """All rows or only these, ascending. Each batch covers `size` rows, readable or not."""
        wanted = list(range(len(self))) if rows is None else sorted(set(map(int, rows)))
        images = self._reader.read(self.stored_rows(wanted))
        for start in range(0, len(wanted), size):
            with self._seeded(start):
                found = list(islice(images, size))
            records = [
                self._record(row, path, None if torch.is_tensor(image) else str(image))
                for row, (path, image) in zip(wanted[start : start + size], found, strict=True)
            ]
            readable = [image for _, image in found if isinstance(image, Tensor)]
            yield Batch(
                tuple(record for record in records if record.error is None),
                gather.stacked(readable) if readable else torch.empty(0),
                tuple(record for record in records if record.error is not None),
            )

    def pixels(self, rows: Tensor) -> Tensor:
        """Of readable rows, in ascending order."""
        return torch.cat([batch.pixels for batch in self.batches(16, rows.tolist())])

    def _record(self, row: int, path: str | None, error: str | None) -> Record:
        own, column = int(self._order[row]), self.collection.labels.column
        text = column.names[column.codes[own]] if column and column.codes[own] >= 0 else ""
        label = int(self.labels[row])
        return Record(row, path, label if label >= 0 else None, text, error)
