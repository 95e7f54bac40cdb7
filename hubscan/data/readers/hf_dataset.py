"""A `datasets.Dataset` or `DatasetDict`."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import pyarrow as pa

from hubscan.data import columns, splits
from hubscan.data.collection import Collection, Request
from hubscan.data.decode import Item


def read(dataset: Any, request: Request, locate: Callable[[str], Item]) -> Collection:
    """Reads the stored rows. A transform set for training would normalise and augment them."""
    if isinstance(dataset, dict):
        split, notes = splits.choose(list(dataset), request.split)
        chosen = read(dataset[split], replace(request, split=None), locate)
        return replace(chosen, split=split, notes=notes)
    own = None if dataset.split is None else str(dataset.split)
    if request.split != own:
        splits.refuse(request.split)
    schema = dataset.features.arrow_schema
    image = columns.image_column(schema, request)
    stored = dataset.with_format("arrow")
    names = columns.label_columns(schema, request)
    table = stored.select_columns(names)[:] if names else pa.table({})
    images = stored.select_columns([image])

    def fetch(rows: list[int]) -> Iterator[Item]:
        for start in range(0, len(rows), 32):
            for cell in images[rows[start : start + 32]][image].to_pylist():
                yield columns.item_of(cell, locate)

    return Collection(columns.matched_table(table, schema, len(dataset), request), fetch, split=own)
