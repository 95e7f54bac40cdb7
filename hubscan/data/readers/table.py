"""Reads a table of images: delimited text, JSON or parquet."""

import io
import json
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pyarrow.parquet as pq

from hubscan.data.collection import check_rows
from hubscan.data.readers import delimited
from hubscan.data.readers.delimited import FILE_NAME, Knows, Row, key, trimmed
from hubscan.errors import DataError

MAX_BYTES = 256 * 2**20
FILE_COLUMNS = (
    *("file_name", "filename", "image_file_name", "file_path", "filepath", "image_path", "path"),
    *("file", "image_name", "image", "img", "image_id"),
)
WINDOWS = "cp1252"


class NoListing(DataError):
    """The file is no table of images."""


@dataclass(frozen=True)
class Table:
    file_column: str
    titles: dict[str, str]
    """Each column's name as it is written, by its key."""
    rows: list[tuple[int, Row]]
    """Trimmed text, with the number of its line or record."""
    encoding: str


def parse(
    name: str,
    content: bytes,
    file_column: str | None = None,
    knows: Knows = lambda _: False,
    *,
    headed: bool = True,
) -> Table:
    """The column of files is found by its usual names or by what it holds."""
    wanted = FILE_COLUMNS if file_column is None else (key(file_column),)
    suffix = name.lower().rpartition(".")[2]
    text, encoding = ("", "") if suffix == "parquet" else text_of(name, content)
    if suffix == "parquet":
        rows = list(enumerate(_parquet_rows(name, content), 1))
    elif suffix == "jsonl":
        rows = list(_json_rows(name, text))
    elif suffix == "json":
        rows = list(enumerate(map(_flat, _json_records(name, text, knows)), 1))
    else:
        start = delimited.start_of(lines := lines_of(text), wanted, knows)
        if start is None or (headed and not start.has_header):
            raise _no_file_column(name, wanted)
        rows = list(delimited.rows(name, lines, start, knows))
    if not rows:
        raise NoListing(f"{name} lists no images. Add a row for each image, or remove the file.")
    keys = {title: key(title) for title in dict.fromkeys(t for _, row in rows for t in row)}
    rows = [(line, {keys[title]: cell for title, cell in row.items()}) for line, row in rows]
    titles = {column: title for title, column in keys.items()}
    usual = [column for column in wanted if column in titles]
    if file_column is None:
        usual = _file_columns(rows, list(titles), usual, knows)
    if not usual:
        raise _no_file_column(name, wanted)
    return Table(usual[0], titles, rows, encoding)


def text_of(name: str, content: bytes) -> tuple[str, str]:
    """The text, and the encoding that writes it again."""
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise DataError(f"{name} is a spreadsheet workbook. Save it as metadata.csv, in UTF-8.")
    try:
        return content.decode(encoding := json.detect_encoding(content)), encoding
    except UnicodeError:
        return content.decode(WINDOWS, "surrogateescape"), WINDOWS


def lines_of(text: str) -> list[str]:
    """With their ends. Unlike `splitlines`, a form feed or a line separator stays in its cell."""
    return re.findall(r"[^\r\n]+(?:\r\n?|\n)?|\r\n?|\n", text)


def is_coco(content: Any) -> bool:
    parts = ("images", "annotations", "categories")
    return isinstance(content, dict) and all(isinstance(content.get(p), list) for p in parts)


def _file_columns(
    rows: list[tuple[int, Row]], columns: list[str], usual: list[str], knows: Knows
) -> list[str]:
    """Best first. Row and class numbers can spell the names of images too, but of fewer."""
    scores = {}
    for column in (*usual, *columns):
        known = set(filter(knows, {row.get(column, "") for _, row in rows}))
        if known or column in usual:
            is_telling = bool(known) and (column in usual or not all(map(str.isdecimal, known)))
            scores[column] = is_telling, len(known), "id" in column.split("_")
    most = max((score[1] for score in scores.values()), default=0)
    fitting = [column for column, score in scores.items() if 2 * score[1] >= most]
    return sorted(fitting, key=scores.__getitem__, reverse=True)


def _flat(record: dict[str, object]) -> Row:
    return {trimmed(k): trimmed(v) for k, v in record.items() if not isinstance(v, list | dict)}


def _parquet_rows(name: str, content: bytes) -> Iterator[Row]:
    """The limit holds for the unpacked cells too."""
    parquet, unpacked = pq.ParquetFile(io.BytesIO(content)), 0
    check_rows(name, parquet.metadata.num_rows)
    for batch in parquet.iter_batches(64, use_threads=False):
        if (unpacked := unpacked + batch.nbytes) > MAX_BYTES:
            raise too_large(name)
        yield from map(_flat, batch.to_pylist())


def _json_rows(name: str, text: str) -> Iterator[tuple[int, Row]]:
    for number, line in enumerate(lines_of(text), 1):
        try:
            record = json.loads(trimmed(line) or "{}")
        except (ValueError, RecursionError):
            record = None
        if not isinstance(record, dict):
            raise DataError(f"Line {number} of {name} is no JSON object. Write one on each line.")
        if record:
            yield number, _flat(record)


def _json_records(name: str, text: str, knows: Knows) -> list[dict[str, object]]:
    """From records, pairs, a label for each file or files for each label, under a key or not."""
    try:
        found = json.loads(text)
    except (ValueError, RecursionError) as error:
        quoted = re.findall(r'"([^"\n]{1,999})"', text[:99_999])
        if any(map(knows, filter(FILE_NAME.fullmatch, quoted))):
            raise DataError(f"{name} is no valid JSON ({error}). Correct it.") from None
        return []
    if is_coco(found):
        return _coco_records(found)
    if isinstance(found, dict) and len(found) == 1:
        (found,) = found.values()
    if isinstance(found, dict):
        pairs = []
        for entry, value in found.items():
            if isinstance(value, list):
                pairs += [[file, entry] for file in value if isinstance(file, str) and knows(file)]
            else:
                pairs.append([entry, value])
        found = pairs
    if not isinstance(found, list):
        return []
    return [
        row if isinstance(row, dict) else dict(zip(("file", "label"), row, strict=False))
        for row in found
        if isinstance(row, dict | list)
    ]


def _coco_records(content: dict[str, list[dict[str, Any]]]) -> list[dict[str, object]]:
    """An image whose annotations are of several categories has no label."""
    names = {category["id"]: category["name"] for category in content["categories"]}
    labels = defaultdict(set)
    for annotation in content["annotations"]:
        labels[annotation["image_id"]].add(names[annotation["category_id"]])
    single = {image: own.pop() for image, own in labels.items() if len(own) == 1}
    return [
        {"file_name": image["file_name"], "category": single.get(image["id"])}
        for image in content["images"]
    ]


def too_large(name: str) -> DataError:
    return DataError(f"{name} is over the limit of {MAX_BYTES >> 20} MB. List fewer images.")


def _no_file_column(name: str, wanted: tuple[str, ...]) -> NoListing:
    return NoListing(
        f"{name} has no column {wanted[0]}. Start it with a header such as file_name,label, "
        "or name the column of paths with --image-column."
    )
