"""Finds the images and the labels among the columns of an Arrow table."""

import json
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from hubscan.data import labels
from hubscan.data.collection import Request
from hubscan.data.decode import Item, NamedBytes, Unreadable
from hubscan.data.readings import Claim, Reading, best
from hubscan.errors import DataError
from hubscan.models.failures import listed

LABEL_NAME = re.compile(
    r"(.*[ _-])?(labels?|class(es)?|category|target|cls|synset)([ _-]?(id|idx|index|name))?|y",
    re.IGNORECASE,
)

MOST_GUESSED = 8


def features_of(schema: pa.Schema) -> dict[str, Any]:
    """The feature types that `datasets` stores in a schema, by column."""
    try:
        features = json.loads((schema.metadata or {})[b"huggingface"])["info"]["features"]
        return {name: kind for name, kind in features.items() if isinstance(kind, dict)}
    except (KeyError, ValueError, TypeError, AttributeError, RecursionError):
        return {}


def declared_names(schema: pa.Schema) -> dict[str, list[str]]:
    """The class names of each ClassLabel column."""
    return {
        name: kind["names"]
        for name, kind in features_of(schema).items()
        if name in schema.names and isinstance(kind.get("names"), list)
    }


def image_column(schema: pa.Schema, request: Request) -> str:
    if request.image_column is not None:
        return existing(request.image_column, schema.names)
    features = features_of(schema)
    typed = [name for name in schema.names if features.get(name, {}).get("_type") == "Image"]
    found = (
        typed
        or [field.name for field in schema if _holds_files(field.type)]
        or [field.name for field in schema if _depth(field.type) in (2, 3)]
    )
    if not found:
        raise DataError(
            f"None of the columns ({listed(schema.names)}) holds images. Use a dataset with an "
            "Image column, or name a column of file paths with --image-column."
        )
    if len(found) > 1:
        raise DataError(
            f"Several columns hold images ({listed(found)}). Choose one with --image-column."
        )
    return found[0]


def label_columns(schema: pa.Schema, request: Request, *, guess: bool = True) -> list[str]:
    """The columns that may hold the labels. If none says so, `guess` offers a few plain ones."""
    if not request.wants_labels:
        return []
    single = [field.name for field in schema if not pa.types.is_nested(field.type)]
    if request.label_column is None:
        plain = [field.name for field in schema if _is_plain(field.type)]
        named = list(declared_names(schema)) or list(filter(LABEL_NAME.fullmatch, single))
        return named or plain[: MOST_GUESSED * guess]
    if existing(request.label_column, schema.names) not in single:
        raise DataError(
            f"The column {request.label_column} holds several values an image. "
            "Name a column with one label each, or use --label-column none."
        )
    return [request.label_column]


def matched_table(
    table: pa.Table, schema: pa.Schema, rows: int, request: Request
) -> labels.Matched:
    """`table` holds the label columns only."""
    declared = declared_names(schema)
    claim = Claim.DECLARED if label_columns(schema, request, guess=False) else Claim.NONE
    columns = {
        name: labels.column_of(table[name].to_pylist(), declared.get(name))
        for name in table.column_names
    }
    found = [Reading(name, f"the column {name}", cells, claim) for name, cells in columns.items()]
    return best(found, rows, request)


def item_of(cell: object, locate: Callable[[str], Item]) -> Item:
    """`locate` decides what a path in a cell may lead to."""
    if isinstance(cell, dict):
        if isinstance(cell.get("bytes"), bytes):
            return NamedBytes.of(cell["bytes"], cell.get("path"))
        cell = cell.get("path")
    if isinstance(cell, str):
        return locate(cell)
    if isinstance(cell, list):
        try:
            return np.array(cell)
        except ValueError:
            return Unreadable("rows of unequal length")
    return cell if isinstance(cell, bytes) else Unreadable("no image in the cell")


def existing(name: str, names: Sequence[str]) -> str:
    if name not in names:
        raise DataError(f"The data has no column {name}. Choose among: {', '.join(names)}.")
    return name


def _is_plain(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return bool(pa.types.is_integer(kind) or kind in (pa.string(), pa.large_string()))


def _holds_files(kind: pa.DataType) -> bool:
    if pa.types.is_struct(kind):
        return kind.get_field_index("bytes") >= 0
    return bool(pa.types.is_binary(kind) or pa.types.is_large_binary(kind))


def _depth(kind: pa.DataType) -> int:
    """How many lists deep the numbers lie."""
    kind = getattr(kind, "storage_type", kind)
    return 1 + _depth(kind.value_type) if hasattr(kind, "value_field") else 0
