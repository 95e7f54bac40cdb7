"""Samples across the classes of a source that can only be read from start to end."""

import tempfile
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from PIL import Image

from hubscan import progress
from hubscan.data import labels, sampling
from hubscan.data.collection import Collection, Request
from hubscan.data.decode import Item, Unreadable, as_chw, as_file, name_of
from hubscan.data.labels import Matched
from hubscan.data.readers import tensors, torch_dataset
from hubscan.data.store import no_room
from hubscan.errors import DataError, HubscanError
from hubscan.models.failures import reason

MAX_ROWS = 200_000
Label = TypeVar("Label", bound=Hashable)


@dataclass(frozen=True)
class Sample(Generic[Label]):
    labels: list[Label]
    """Of every row read."""
    items: dict[int, Item]
    names: dict[int, str | None]
    notes: tuple[str, ...]

    def collection(self, matched: Matched) -> Collection:
        return Collection(
            matched,
            lambda rows: (self.items[row] for row in rows),
            self.names.get,
            candidates=np.array(sorted(self.items), dtype=np.int64),
            notes=self.notes,
        )


def read_examples(dataset: Iterable[Any], request: Request) -> Collection:
    """A stream of tuples, dicts or bare images."""
    found = sample((torch_dataset.unpack(example, request) for example in dataset), request)
    column = tensors.column_of(found.labels)
    return found.collection(labels.match(column, request.classes, request.order))


def sample(
    rows: Iterable[tuple[Item, Label]],
    request: Request,
    is_wanted: Callable[[Label], bool] = lambda _: True,
) -> Sample[Label]:
    folder = Path(request.resources.enter_context(tempfile.TemporaryDirectory(prefix="hubscan-")))
    limit = request.max_images if request.peek else max(MAX_ROWS, request.max_images)
    reservoir = sampling.Reservoir(request.max_images, request.seed)
    seen: list[Label] = []
    items: dict[int, Item] = {}
    names: dict[int, str | None] = {}
    with progress.task("Reading the stream") as advance:
        for row, (item, label) in enumerate(islice(_guarded(rows), limit)):
            advance(1)
            seen.append(label)
            if not (request.every or is_wanted(label)):
                continue
            dropped = reservoir.offer(label, row)
            if dropped == row:
                continue
            if dropped is not None:
                del items[dropped], names[dropped]
                (folder / str(dropped)).unlink(missing_ok=True)
            items[row], names[row] = _parked(item, folder / str(row)), name_of(item)
    cut = (f"Only the first {limit:,} rows of the stream were read.",)
    return Sample(seen, items, names, cut if len(seen) == limit else ())


def _guarded(rows: Iterable[tuple[Item, Label]]) -> Iterator[tuple[Item, Label]]:
    """An iterator that has raised is finished, so going on would cut the data short unseen."""
    try:
        yield from rows
    except HubscanError:
        raise
    except Exception as error:
        raise DataError(
            f"The stream broke off ({reason(error)}). Try again, or pass the data as files."
        ) from error


def _parked(item: Item, file: Path) -> Item:
    """Moves an image to disk, as a large sample would not fit in memory at its full size."""
    try:
        if isinstance(item, torch.Tensor | np.ndarray):  # a PNG would round them
            with file.open("wb") as opened:
                np.save(opened, as_chw(item).numpy())
            return lambda: np.load(file)
        if isinstance(item, Image.Image | bytes) and isinstance(item := as_file(item), bytes):
            file.write_bytes(item)
            return file
    except Unreadable as why:
        return why
    except OSError as error:
        raise no_room(error) from error
    return item
