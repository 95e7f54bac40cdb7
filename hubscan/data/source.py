"""Every image of a source, in its own order, a batch at a time."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from hubscan.data import gather
from hubscan.data.collection import Collection
from hubscan.data.decode import Item, name_of
from hubscan.models.preprocessing import Preprocessing


@dataclass(frozen=True)
class Record:
    row: int
    """The position in the split, from 0."""
    path: str | None
    label: int | None
    """The model's class index. None if the image has no label, or one that the model lacks."""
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
        collection: Collection,
        origin: str,
        preprocessing: Preprocessing,
        seeded: Callable[[int], AbstractContextManager[None]],
    ) -> None:
        self._collection, self._preprocessing, self._seeded = collection, preprocessing, seeded
        self._order = np.argsort(collection.source_rows(list(range(len(self)))))
        self.origin = collection.origin or origin
        self.split, self.commit = collection.split, collection.commit
        self.notes = collection.notes + collection.labels.notes
        self.labels = torch.from_numpy(collection.labels.classes[self._order].clip(min=-1))
        """For each row the model's class index, or -1."""

    def __len__(self) -> int:
        return len(self._collection.labels.classes)

    def batches(self, size: int, rows: Iterable[int] | None = None) -> Iterator[Batch]:
        """All rows or only these, ascending. Each batch covers `size` rows, readable or not."""
        wanted = list(range(len(self))) if rows is None else sorted(set(map(int, rows)))
        names: deque[str | None] = deque()

        def items() -> Iterator[Item]:
            for item in self._collection.fetch(self._order[wanted].tolist()):
                names.append(name_of(item))
                yield item

        images = gather.decoded(items(), self._preprocessing)
        for start in range(0, len(wanted), size):
            with self._seeded(start):
                found = list(islice(images, size))
            records = [
                self._record(row, names.popleft(), None if torch.is_tensor(image) else str(image))
                for row, image in zip(wanted[start : start + size], found, strict=True)
            ]
            readable = [image for image in found if isinstance(image, Tensor)]
            yield Batch(
                tuple(record for record in records if record.error is None),
                gather.stacked(readable) if readable else torch.empty(0),
                tuple(record for record in records if record.error is not None),
            )

    def _record(self, row: int, name: str | None, error: str | None) -> Record:
        own, column = int(self._order[row]), self._collection.labels.column
        text = column.names[column.codes[own]] if column and column.codes[own] >= 0 else ""
        label = int(self.labels[row])
        path = self._collection.path(own) or name
        return Record(row, path, label if label >= 0 else None, text, error)
