"""The objects of the `datasets` library: a Dataset, a stream, or a dict of either."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import fsspec
import numpy as np
import pyarrow as pa
from PIL import Image

from hubscan.data import columns, labels, splits
from hubscan.data.collection import Collection, Request
from hubscan.data.decode import MAX_FILE_BYTES, Item, Unreadable
from hubscan.data.readers import stream
from hubscan.errors import DataError
from hubscan.hub.client import connect, explained


def is_dataset(data: Any) -> bool:
    """Whoever holds such an object has imported the library."""
    library = sys.modules.get("datasets")
    kinds = ("Dataset", "DatasetDict", "IterableDataset", "IterableDatasetDict")
    return any(isinstance(data, getattr(library, kind, ())) for kind in kinds)


def read(dataset: Any, request: Request) -> Collection:
    if isinstance(dataset, dict):
        whole = replace(request, split=None)
        return splits.choose(
            map(str, dataset),
            request,
            lambda name: read(dataset[name], whole),
            size=lambda name: getattr(dataset[name], "num_rows", 1),
        )
    splits.refuse(request.split, but=str(dataset.split))
    if hasattr(dataset, "__len__"):
        return _stored(dataset, request)
    if dataset.features is None:
        return stream.read_examples(dataset, request)
    return _streamed(dataset, request)


def _stored(dataset: Any, request: Request) -> Collection:
    """Bypasses a transform set for training, which would normalise and augment the images."""
    schema = dataset.features.arrow_schema
    image = columns.image_column(schema, request)
    stored = dataset.with_format("arrow")
    names = columns.label_columns(schema, request)
    table = stored.select_columns(names)[:] if names else pa.table({})
    images = stored.select_columns([image])

    def fetch(rows: list[int]) -> Iterator[Item]:
        for start in range(0, len(rows), 32):
            for cell in images[rows[start : start + 32]][image].to_pylist():
                yield columns.item_of(cell, _located)

    return Collection(columns.matched_table(table, schema, len(dataset), request), fetch)


def _streamed(dataset: Any, request: Request) -> Collection:
    """Decoding is left to hubscan: one damaged image would end the library's iterator."""
    schema = dataset.features.arrow_schema
    image = columns.image_column(schema, request)
    names = columns.label_columns(schema, request, guess=False)
    declared = columns.declared_names(schema)
    lacking = set()
    if request.classes and len(names) == 1 and names[0] in declared:
        known = tuple(declared[names[0]])
        with suppress(DataError):
            every = labels.match(
                labels.Column(np.arange(len(known)), known, "declared"), request.classes
            )
            lacking = {(int(code),) for code in np.flatnonzero(every.classes == labels.SET_ASIDE)}
    rows = (
        (_item(example[image]), tuple(example[name] for name in names))
        for example in dataset.with_format(None).decode(False)
    )
    found = stream.sample(rows, request, lambda label: label not in lacking)
    table = pa.table({name: [row[at] for row in found.labels] for at, name in enumerate(names)})
    return found.collection(columns.matched_table(table, schema, len(found.labels), request))


def _item(cell: object) -> Item:
    """A stream with a `map` may yield decoded images whatever its features say."""
    if isinstance(cell, Image.Image | np.ndarray):
        return cell
    return columns.item_of(cell, _located)


def _located(path: str) -> Item:
    """The caller built the dataset, so its paths may lead anywhere on this disk or the Hub."""
    if "://" not in path:
        return Path(path)
    if all(hop.startswith(("hf://", "zip://")) or "://" not in hop for hop in path.split("::")):
        return partial(_fetched, path)
    return Unreadable("a web address, which hubscan does not fetch")


def _fetched(address: str) -> bytes | Unreadable:
    with explained(connect(None), "A file of the dataset"):
        try:
            with fsspec.open(address) as file:
                return bytes(file.read(MAX_FILE_BYTES + 1))
        except FileNotFoundError:
            return Unreadable("no such file")
