"""The tables among a dataset's files, and the images, labels and splits that they list."""

import posixpath
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from hubscan.data import labels, splits
from hubscan.data.collection import Request
from hubscan.data.columns import LABEL_NAME
from hubscan.data.names import classes_among, has_names, number_in
from hubscan.data.readers import table as tables
from hubscan.data.readers.delimited import is_file_like
from hubscan.data.readers.listed import Listing
from hubscan.data.readers.table import WINDOWS
from hubscan.data.readings import Claim, Reading
from hubscan.data.trees.archives import TABLES
from hubscan.data.trees.tree import Tree, parsing
from hubscan.errors import DataError
from hubscan.hub.weights import LFS_POINTER
from hubscan.models.failures import listed

DECLARED = re.compile(r"(^|/)metadata\.(csv|tsv|jsonl|parquet|xlsx?)$", re.IGNORECASE)
NOT_LABELS = re.compile(r"submission|readme|licen[sc]e|predict", re.IGNORECASE)
UNREAD = (".xlsx", ".xls", ".ods", ".xml", ".mat", ".npy", ".npz", ".pkl", ".ndjson", ".parquet")
NO_VALUE = ("na", "n/a", "#n/a", "nan", "null", "none", "-", "\\n")
TRUTH = {"true": True, "yes": True, "false": False, "no": False, "": False, 1: True, 0: False}
ONE_HOT = "one_hot"
HANDFUL = 20
"""The number of classes to expect while the model is not known."""
MOST_FOUND = 64


@dataclass(frozen=True, eq=False)
class Listed:
    """One table. A declared one is called metadata or was given as the data; others are found."""

    name: str
    is_declared: bool
    rows: dict[str, dict[str, str]]
    """By path in the tree, in the table's order: the cells that may be labels."""
    claims: dict[str, Claim]
    splits: dict[str, str]
    one_hot: tuple[str, ...] = ()


class Entry(NamedTuple):
    line: int
    written: str
    """The image's name as the table has it."""
    cells: dict[str, str]
    path: str


def is_declared(path: str) -> bool:
    return DECLARED.search(path) is not None


def may_hold_labels(path: str) -> bool:
    return path.lower().endswith(TABLES + UNREAD) and not NOT_LABELS.search(
        posixpath.basename(path)
    )


def found_in(tree: Tree, images: Sequence[str]) -> list[str]:
    """The text files that may be tables, but not those of which each image or class has its own."""
    stems = {posixpath.splitext(posixpath.basename(path))[0] for path in images}
    texts = [
        path
        for path in tree.paths
        if path.lower().endswith(TABLES)
        and (stem := posixpath.splitext(posixpath.basename(path))[0]) not in stems
        and not NOT_LABELS.search(stem)
    ]
    counts = Counter(_kind(path) for path in texts)
    return [path for path in texts if counts[_kind(path)] <= MOST_FOUND]


def entries(
    tree: Tree, listing: Listing, name: str, request: Request, *, declared: bool
) -> tuple[tables.Table, list[Entry]]:
    """The rows that name images. Raises NoListing if there are none."""
    with parsing(name):
        table = tables.parse(
            name,
            content_of(tree, name),
            request.image_column,
            listing.knows,
            headed=is_declared(name),
        )
    rows = [
        (line, written, row)
        for line, row in table.rows
        if (written := row.get(table.file_column, ""))
        and (listing.knows(written) or (is_file_like(written) and written[0] != "#"))
    ]
    cells = [written for _, written, _ in rows]
    paths = listing.locate(name, cells, confined=declared)
    if not declared and (
        not any(map(listing.__contains__, paths)) or _lists_classes(cells, request)
    ):
        raise tables.NoListing(f"{name} lists none of the images.")
    return table, [Entry(*row, path) for row, path in zip(rows, paths, strict=True)]


def read(tree: Tree, listing: Listing, name: str, request: Request, *, declared: bool) -> Listed:
    table, rows = entries(tree, listing, name, request, declared=declared)
    is_class = cache(lambda label: bool(classes_among([label], request.classes)))
    paths = [row.path for row in rows]
    present = {path for path in paths if path in listing}
    cells = {column: [row.cells.get(column, "") for row in rows] for column in table.titles}
    del cells[table.file_column]
    parts = _split_cells(cells, request) or _joined_splits(tree, name, cells)
    parts = parts or [splits.split_in(posixpath.basename(name)) or ""] * len(rows)
    one_hot = _fold_one_hot(cells, table.titles, request)
    claims = _claims(cells, request, declared)
    if table.encoding == WINDOWS:
        _require_known(name, rows, table.file_column, listing.knows)
        is_fit = is_class if has_names(request.classes) else str.isprintable
        for column, claim in claims.items():
            if claim or any(map(is_class, cells[column][:99])):
                _require_known(name, rows, column, is_fit)
    found: dict[str, dict[str, str]] = {}
    for at, (line, written, _, path) in enumerate(rows):
        row = {column: _label(cells[column][at], is_class) for column in claims}
        first = found.setdefault(path, row)
        for column in [column for column in claims if first[column] != row[column]]:
            if claims.pop(column):
                raise DataError(
                    f"Line {line} of {name} lists {written} again with another label. "
                    "Give each image one label."
                )
    if not declared and 2 * len(present) < len(found):
        found = {path: row for path, row in found.items() if path in present}
    divided = {
        path: part for path, part in zip(paths, parts, strict=True) if part and path in found
    }
    return Listed(name, declared, found, claims, divided, one_hot)


def readings(listings: Sequence[Listed], images: Sequence[str]) -> Iterator[Reading]:
    """Tables that agree, such as one for each class, give one reading of a column together."""
    for column in dict.fromkeys(column for table in listings for column in table.claims):
        having = [table for table in listings if column in table.claims]
        cells = {path: row[column] for table in having for path, row in table.rows.items()}
        if all(row[column] == cells[path] for t in having for path, row in t.rows.items()):
            yield from _reading(having, column, [cells.get(path) for path in images])
            continue
        for table in having:
            own = [table.rows.get(path, {}).get(column) for path in images]
            for reading in _reading([table], column, own):
                yield replace(reading, flag=f"{table.name}:{column}")


def _reading(having: list[Listed], column: str, cells: list[str | None]) -> Iterator[Reading]:
    """A found column with one value throughout is a form that waits for predictions."""
    table, names = having[0], listed([table.name for table in having])
    found, claim = labels.column_of(cells), table.claims[column]
    source = f"the column {column} of {names}"
    if column == ONE_HOT and table.one_hot:
        code = {title: at for at, title in enumerate(table.one_hot)}
        codes = np.array([code.get(cell or "", -1) for cell in cells], dtype=np.int64)
        found = labels.Column(codes, table.one_hot, "declared")
        source = f"the one-hot columns of {names}"
    if claim == Claim.DECLARED or len(set(found.codes.tolist()) - {-1}) > 1:
        yield Reading(column, source, found, claim)


def _kind(path: str) -> tuple[int, str]:
    return path.count("/"), posixpath.splitext(path)[1]


def content_of(tree: Tree, name: str) -> bytes:
    if tree.size([name]) > tables.MAX_BYTES:
        raise tables.too_large(name)
    with tree.open(name) as file, parsing(name, file):
        content = file.read(tables.MAX_BYTES)
    if content.startswith(LFS_POINTER):
        raise DataError(f"{name} is a Git LFS pointer. Run `git lfs pull`.")
    return content


def _lists_classes(cells: list[str], request: Request) -> bool:
    """Class numbers also spell the names of numbered images, but they are few or they recur."""
    distinct = len(set(cells))
    is_short = distinct <= (len(request.classes) or HANDFUL) + 1 or 2 * distinct <= len(cells)
    return is_short and all(cell.isdecimal() for cell in cells)


def _split_cells(cells: dict[str, list[str]], request: Request) -> list[str]:
    """Takes out the column that gives the splits, by their names or as a flag like `is_valid`."""
    for column, values in sorted(cells.items(), key=lambda item: item[0] != "split"):
        if _asked(request) == column or LABEL_NAME.fullmatch(column):
            continue
        used = {value.lower() for value in values} - {""}
        is_plain = all(map(splits.is_plain, used))
        if column == "split" or (is_plain and classes_among(used, request.classes) != used):
            return [value.lower() for value in cells.pop(column)]
        word = splits.split_in(column)
        is_flag = None not in map(_truth, used) and set(splits.remainder(column)) <= {
            "is",
            "in",
            "for",
        }
        if word and is_flag and not classes_among([column], request.classes):
            return _flagged(word, cells.pop(column))
    return []


def _truth(cell: str) -> bool | None:
    number = number_in(cell)
    return TRUTH.get(cell.lower() if number is None else number)


def _flagged(word: str, flags: list[str]) -> list[str]:
    other = "test" if splits.role_of(word) == splits.Role.TRAINING else "train"
    return [word if _truth(flag) else other for flag in flags]


def _joined_splits(tree: Tree, name: str, cells: dict[str, list[str]]) -> list[str]:
    """A list of `id path` may leave the splits to a list of `id flag` beside it, as CUB's does."""
    if list(cells) != ["1"]:
        return []
    home = posixpath.dirname(name)
    for path in tree.paths:
        folder, file = posixpath.split(path)
        is_beside = folder == home and path != name and file.endswith(".txt")
        if is_beside and (word := splits.split_in(file)):
            lines, _ = tables.text_of(path, content_of(tree, path))
            flags = dict(re.findall(r"^(\S+)[ \t,]+([01])\s*$", lines, re.MULTILINE))
            if flags.keys() >= set(cells["1"]):
                return _flagged(word, [flags[number] for number in cells["1"]])
    return []


def _fold_one_hot(
    cells: dict[str, list[str]], titles: dict[str, str], request: Request
) -> tuple[str, ...]:
    """Adds a column that holds the title of each row's only 1, and gives those titles."""
    truths = {column: list(map(cache(_truth), values)) for column, values in cells.items()}
    binary = [column for column, own in truths.items() if own.count(None) < 0.2 * len(own)]
    known = classes_among((titles[column] for column in binary), request.classes)
    named = [column for column in binary if titles[column] in known]
    for group, least in ((binary, 0.8), (named, 0)):
        rows = zip(*(truths[column] for column in group), strict=True)
        hot = [[c for c, v in zip(group, row, strict=True) if v] for row in rows]
        if len(group) > 1 and sum(len(row) == 1 for row in hot) > least * len(hot):
            for column in set(group) - {_asked(request)}:
                del cells[column]
            cells[ONE_HOT] = [titles[row[0]] if len(row) == 1 else "" for row in hot]
            return tuple(titles[column] for column in group)
    return ()


def _claims(cells: dict[str, list[str]], request: Request, declared: bool) -> dict[str, Claim]:
    if not request.wants_labels:
        return {}
    if (asked := _asked(request)) in cells:
        return {str(asked): Claim.DECLARED}
    named = [column for column in cells if LABEL_NAME.fullmatch(column) or column == ONE_HOT]
    if declared and named and asked is None:
        return dict.fromkeys(named, Claim.DECLARED)
    return {column: Claim.FOUND if column in named else Claim.NONE for column in cells}


def _asked(request: Request) -> str | None:
    return request.label_column and tables.key(request.label_column.rpartition(":")[2])


def _label(cell: str, is_class: Callable[[str], bool]) -> str:
    """A label may be followed by the corners of its box."""
    if boxed := re.match(r"(\D\S*)( \d+){4}", cell):
        return boxed[1]
    return "" if cell.casefold() in NO_VALUE and not is_class(cell) else cell


def _require_known(name: str, rows: list[Entry], column: str, knows: Callable[[str], bool]) -> None:
    """Text in any other code page also reads as Windows-1252, but spells no file or class."""
    for row in rows:
        if not ((cell := row.cells.get(column, "")).isascii() or knows(cell)):
            raise DataError(
                f"Line {row.line} of {name} is not in UTF-8 (near {cell!r}). "
                "Save the table as CSV UTF-8."
            )
