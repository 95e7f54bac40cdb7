"""Reads a metadata table as people and spreadsheets save it."""

import codecs
import csv
import io
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, zip_longest

import pyarrow.parquet as pq

from hubscan.data.collection import check_rows
from hubscan.errors import DataError

MAX_BYTES = 256 * 2**20
FILE_COLUMNS = (
    *("file_name", "filename", "image_file_name", "file_path", "filepath", "image_path", "path"),
    *("file", "image_name", "image", "img", "image_id"),
)
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

Row = dict[str, str]


@dataclass(frozen=True)
class Table:
    """Cells are trimmed text. Bytes that are no UTF-8 stay in them as lone surrogates."""

    file_column: str
    columns: tuple[str, ...]
    rows: list[tuple[int, Row]]
    """Each with its line number."""


def key(name: str) -> str:
    """The spelling of a column's name that rows are keyed by."""
    return re.sub(r"[\s-]+", "_", _cell(name).lstrip("# ").casefold())


def parse(name: str, content: bytes, file_column: str | None = None) -> Table:
    if len(content) > MAX_BYTES:
        raise _too_large(name)
    wanted = FILE_COLUMNS if file_column is None else (key(file_column),)
    if name.lower().endswith(".parquet"):
        rows = list(enumerate(_parquet_rows(name, content), 1))
    elif content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise DataError(f"{name} is a spreadsheet workbook. Save it as metadata.csv, in UTF-8.")
    elif name.lower().endswith(".jsonl"):
        rows = list(_json_rows(name, _text(name, content)))
    else:
        rows = list(_delimited_rows(name, _text(name, content), wanted))
    if not rows:
        raise DataError(f"{name} lists no images. Add a row for each image, or remove the file.")
    columns = tuple(dict.fromkeys(column for _, row in rows for column in row))
    if (found := next((column for column in wanted if column in columns), None)) is None:
        raise _no_file_column(name, wanted)
    return Table(found, columns, rows)


def _text(name: str, content: bytes) -> str:
    encoding = next((encoding for mark, encoding in MARKS if content.startswith(mark)), None)
    if encoding is None and 0 in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding) if encoding else content.decode(errors="surrogateescape")
    except UnicodeError:
        raise DataError(f"{name} is not readable as text. Save it again as UTF-8.") from None
    return re.sub(r"\r+\n?", "\n", text.replace("\ufeff", "").rstrip("\x1a\0"))


def _cell(value: object) -> str:
    text = "" if value is None else str(value)
    text = re.sub("[\0\u200b\u200e\u200f\u2060]", "", text).strip()
    return formula[1] if (formula := re.fullmatch(r'="(.*)"', text)) else text


def _flat(record: dict[str, object]) -> Row:
    return {key(k): _cell(v) for k, v in record.items() if not isinstance(v, list | dict)}


def _parquet_rows(name: str, content: bytes) -> Iterator[Row]:
    """The limit holds for the unpacked cells too."""
    parquet, unpacked = pq.ParquetFile(io.BytesIO(content)), 0
    check_rows(name, parquet.metadata.num_rows)
    for batch in parquet.iter_batches(64, use_threads=False):
        if (unpacked := unpacked + batch.nbytes) > MAX_BYTES:
            raise _too_large(name)
        yield from map(_flat, batch.to_pylist())


def _json_rows(name: str, text: str) -> Iterator[tuple[int, Row]]:
    for number, line in enumerate(text.split("\n"), 1):
        try:
            record = json.loads(line) if line.strip() else {}
        except (ValueError, RecursionError):
            record = None
        if not isinstance(record, dict):
            raise DataError(f"Line {number} of {name} is no JSON object. Write one on each line.")
        if record:
            yield number, _flat(record)


def _delimited_rows(name: str, text: str, wanted: tuple[str, ...]) -> Iterator[tuple[int, Row]]:
    lines = text.split("\n")
    skipped, delimiter = _header_line(name, lines, wanted)
    body = (line + "\n" for line in lines[skipped:])
    reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True)
    try:
        header = list(map(key, next(reader)))
        if twice := {column for column in header if column and header.count(column) > 1}:
            raise DataError(f"{name} has two columns called {min(twice)}. Rename or remove one.")
        last = reader.line_num
        for raw in reader:
            number, last, cells = skipped + last + 1, reader.line_num, list(map(_cell, raw))
            if any(cells[len(header) :]):
                raise DataError(
                    f"Line {number} of {name} has more cells than the header. "
                    f"Put quotes round values that hold {delimiter!r}."
                )
            if any(_swallowed_rows(cell, delimiter) for cell in raw):
                raise DataError(f"A quote on line {number} of {name} is not closed. Close it.")
            if any(cells) and list(map(key, cells)) != header:
                padded = zip_longest(header, cells, fillvalue="")
                yield number, {column: cell for column, cell in padded if column}
    except csv.Error as error:
        raise DataError(
            f"Line {skipped + reader.line_num} of {name} is broken ({error}). Check its quotes."
        ) from None


def _swallowed_rows(cell: str, delimiter: str) -> bool:
    """A cell may span lines, but not lines that list other images."""
    listing = rf"\n.*\.(png|jpe?g|webp|bmp|gif|tiff?)\s*({re.escape(delimiter)}|\n)"
    return "\n" in cell and re.search(listing, cell, re.IGNORECASE) is not None


def _header_line(name: str, lines: list[str], wanted: tuple[str, ...]) -> tuple[int, str]:
    """The first line that names a file column; titles, comments and `sep=` may come before it."""
    for number, line in enumerate(islice(lines, 50)):
        split = {
            d: next(csv.reader([line[:9999]], delimiter=d, skipinitialspace=True), [])
            for d in ",;\t|"
        }
        fitting = [d for d, cells in split.items() if any(key(cell) in wanted for cell in cells)]
        if fitting:
            return number, max(fitting, key=lambda delimiter: len(split[delimiter]))
    raise _no_file_column(name, wanted)


def _too_large(name: str) -> DataError:
    return DataError(f"{name} is over the limit of {MAX_BYTES >> 20} MB. List fewer images.")


def _no_file_column(name: str, wanted: tuple[str, ...]) -> DataError:
    return DataError(
        f"{name} has no column {wanted[0]}. Start it with a header such as file_name,label, "
        "or name the column of paths with --image-column."
    )
