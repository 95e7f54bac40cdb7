"""The images that metadata tables list, with their labels."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial

from hubscan.data.collection import Request
from hubscan.data.columns import LABEL_NAME, existing
from hubscan.data.names import ABSENT, match_names
from hubscan.data.readers import table as tables
from hubscan.data.readers.listed import Listing
from hubscan.data.trees.tree import Tree, parsing
from hubscan.errors import DataError

NO_VALUE = ("na", "n/a", "#n/a", "nan", "null", "none", "-", "\\n")


@dataclass(frozen=True)
class Entry:
    table: str
    labels: dict[str, str]
    """By column."""
    split: str


def entries(
    tree: Tree, listing: Listing, names: Sequence[str], request: Request
) -> tuple[dict[str, Entry], tuple[str, ...]]:
    """By path in the tree, and notes."""
    found: dict[str, Entry] = {}
    notes = []
    is_class = cache(lambda label: match_names([label], request.classes) != [ABSENT])
    for name in names:
        with tree.open(name) as file, parsing(name, file):
            table = tables.parse(name, file.read(tables.MAX_BYTES + 1), request.image_column)
        columns = _label_columns(table, request)
        others = [column for column in table.columns if column not in (table.file_column, "split")]
        if others and not columns and request.wants_labels:
            notes.append(
                f"{name} has no label column; --label-column can name one of {', '.join(others)}."
            )
        is_file = partial(_is_file, listing, name)
        for line, row in table.rows:
            where = f"Line {line} of {name}"
            written = row.get(table.file_column, "")
            if not written or (written.startswith("#") and not is_file(written)):
                continue
            path = listing.locate(name, _decoded(written, is_file, where))
            labels = {column: _label(row.get(column, ""), is_class, where) for column in columns}
            entry = Entry(name, labels, row.get("split", "").lower())
            if found.setdefault(path, entry).labels != labels:
                raise DataError(
                    f"{where} lists {written} again with another label. Give each image one label."
                )
    return found, tuple(notes[:1])


def _label_columns(table: tables.Table, request: Request) -> list[str]:
    if not request.wants_labels:
        return []
    if request.label_column is not None:
        return [existing(tables.key(request.label_column), table.columns)]
    return list(filter(LABEL_NAME.fullmatch, table.columns))


def _is_file(listing: Listing, table: str, written: str) -> bool:
    return listing.locate(table, written) in listing


def _label(cell: str, is_class: Callable[[str], bool], where: str) -> str:
    label = _decoded(cell, is_class, where)
    return "" if label.casefold() in NO_VALUE and not is_class(label) else label


def _decoded(cell: str, is_known: Callable[[str], bool], where: str) -> str:
    """Windows-1252 is accepted only where it spells an existing file or one of the classes."""
    if not re.search("[\udc80-\udcff]", cell) or is_known(cell):
        return cell
    guess = cell.encode(errors="surrogateescape").decode("cp1252", errors="replace")
    if not is_known(guess):
        raise DataError(f"{where} is not in UTF-8 (near {guess!r}). Save the table as CSV UTF-8.")
    return guess
