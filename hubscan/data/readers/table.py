"""Reads a table of images as people and spreadsheets save it."""

import codecs
import csv
import io
import json
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice, zip_longest

import pyarrow.parquet as pq

from hubscan.data.collection import check_rows
from hubscan.data.decode import SUFFIXES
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

FILE_NAME = re.compile(rf"(.*?(?:{'|'.join(map(re.escape, SUFFIXES))}))(?:\s+(.*))?", re.IGNORECASE)
SEARCHED_LINES = 1000

Row = dict[str, str]
Knows = Callable[[str], bool]
"""Whether a cell is the name of an image at hand."""


class NoListing(DataError):
    """The file is no table of images."""


@dataclass(frozen=True)
class Table:
    """Cells are trimmed text. Bytes that are no UTF-8 stay in them as lone surrogates."""

    file_column: str
    titles: dict[str, str]
    """Each column's name as it is written, by its key. Without a header, its number from 1."""
    rows: list[tuple[int, Row]]
    """Each with its line number."""

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self.titles)


def key(name: str) -> str:
    """The spelling of a column's name that rows are keyed by."""
    return re.sub(r"[\s-]+", "_", _cell(name).lstrip("# ").casefold())


def parse(
    name: str,
    content: bytes,
    file_column: str | None = None,
    knows: Knows = lambda _: False,
    *,
    headed: bool = True,
) -> Table:
    """The column of files is found by its usual names or by what it holds."""
    if len(content) > MAX_BYTES:
        raise _too_large(name)
    wanted = FILE_COLUMNS if file_column is None else (key(file_column),)
    if name.lower().endswith(".parquet"):
        rows = list(enumerate(_parquet_rows(name, content), 1))
    elif content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise DataError(f"{name} is a spreadsheet workbook. Save it as metadata.csv, in UTF-8.")
    elif name.lower().endswith(".jsonl"):
        rows = list(_json_rows(name, _text(name, content)))
    elif name.lower().endswith(".json"):
        rows = list(enumerate(map(_flat, _json_records(name, _text(name, content), knows)), 1))
    else:
        rows = list(_delimited_rows(name, _text(name, content), wanted, knows, headed))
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
    return Table(usual[0], titles, rows)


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
    return {_cell(k): _cell(v) for k, v in record.items() if not isinstance(v, list | dict)}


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


def _json_records(name: str, text: str, knows: Knows) -> list[dict[str, object]]:
    """From records, pairs, a label for each file or files for each label, under a key or not."""
    try:
        found = json.loads(text)
    except (ValueError, RecursionError) as error:
        quoted = re.findall(r'"([^"\n]{1,999})"', text[:99_999])
        if any(map(knows, filter(FILE_NAME.fullmatch, quoted))):
            raise DataError(f"{name} is no valid JSON ({error}). Correct it.") from None
        return []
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


def _delimited_rows(
    name: str, text: str, wanted: tuple[str, ...], knows: Knows, headed: bool
) -> Iterator[tuple[int, Row]]:
    lines = text.split("\n")
    start = _named_header(lines, wanted) or _first_listing(lines, knows)
    if start is None or (headed and not start.has_header):
        raise _no_file_column(name, wanted)
    skipped, delimiter = start.line, start.delimiter
    lines = lines[skipped:]
    if delimiter == " ":
        lines, delimiter = _tabbed(lines, knows), "\t"
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    try:
        if start.has_header:
            titles = list(map(_cell, next(reader)))
        else:
            width = max(line.count(delimiter) for line in lines) + 1
            titles = [str(number + 1) for number in range(width)]
        header = list(map(key, titles))
        if twice := {column for column, count in Counter(header).items() if column and count > 1}:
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
            if any(cells) and (key(cells[0]) != header[0] or list(map(key, cells)) != header):
                padded = zip_longest(titles, cells, fillvalue="")
                yield number, {title: cell for title, cell in padded if title}
    except csv.Error as error:
        raise DataError(
            f"Line {skipped + reader.line_num} of {name} is broken ({error}). Check its quotes."
        ) from None


def _swallowed_rows(cell: str, delimiter: str) -> bool:
    """A cell may span lines, but not lines that list other images."""
    listing = rf"\n.*\.(png|jpe?g|webp|bmp|gif|tiff?)\s*({re.escape(delimiter)}|\n)"
    return "\n" in cell and re.search(listing, cell, re.IGNORECASE) is not None


@dataclass(frozen=True)
class _Start:
    line: int
    delimiter: str
    has_header: bool = True


def _cells(line: str, delimiter: str, knows: Knows = lambda _: False) -> list[str]:
    """A file name keeps its spaces even where they are the delimiter."""
    if delimiter != " ":
        cells = next(csv.reader([line[:9999]], delimiter=delimiter, skipinitialspace=True), [])
        return list(map(_cell, cells))
    named = FILE_NAME.fullmatch(line.strip()[:9999])
    return [named[1], *(named[2] or "").split()] if named and knows(named[1]) else line.split()


def _named_header(lines: list[str], wanted: tuple[str, ...]) -> _Start | None:
    """The first line that names a file column; titles, comments and `sep=` may come before it."""
    for number, line in enumerate(islice(lines, 50)):
        split = {delimiter: _cells(line, delimiter) for delimiter in ",;\t|"}
        if any(FILE_NAME.fullmatch(cell) for cells in split.values() for cell in cells):
            if any(key(cell) in wanted for cells in split.values() for cell in cells):
                return None  # a row whose label is such a word
        elif fitting := [d for d, cells in split.items() if any(key(c) in wanted for c in cells)]:
            return _Start(number, max(fitting, key=lambda delimiter: len(split[delimiter])))
    return None


def _first_listing(lines: list[str], knows: Knows) -> _Start | None:
    """From the first row that names an image, goes back to the header, if there is one."""
    for number, line in enumerate(islice(lines, SEARCHED_LINES)):
        split = {delimiter: _cells(line, delimiter, knows) for delimiter in ",;\t| "}
        fitting = [d for d, cells in split.items() if any(map(knows, filter(None, cells)))]
        if not fitting or (line.startswith("#") and not knows(split[fitting[0]][0])):
            continue
        delimiter = max(fitting, key=lambda d: (d != " ", len(split[d])))
        cells = split[delimiter]
        column = max(range(len(cells)), key=lambda at: (knows(cells[at]), len(cells[at])))
        if cells[column].isdecimal() and _is_one_hot_header(cells):
            continue
        for before in reversed(range(number)):
            above = _cells(lines[before], delimiter, knows)
            if not any(above) or (delimiter == " " and above[0].startswith("#")):
                continue
            if len(above) > column and is_file_like(above[column]):
                number = before
                continue
            if (
                len(above) >= len(cells)
                and above.count("") <= 1 + cells.count("")
                and above[column]
            ):
                return _Start(before, delimiter)
            break
        return _Start(number, delimiter, has_header=False)
    return None


def _is_one_hot_header(cells: list[str]) -> bool:
    """Its classes may be called by numbers, which also spell the names of images."""
    return not is_file_like(cells[0]) and (cells.count("0"), cells.count("1")) == (1, 1)


def is_file_like(cell: str) -> bool:
    return re.search(r"\d|/", cell) is not None or FILE_NAME.fullmatch(cell) is not None


def _tabbed(lines: list[str], knows: Knows) -> list[str]:
    """Where rows differ in their number of words, all after the file's name are one label."""
    rows = [_cells(line, " ", knows) for line in lines]
    if len({len(row) for row in rows if row}) > 1 and not any(
        r[1:] and knows(r[1]) and not r[1].isdecimal() for r in rows
    ):
        rows = [[*row[:1], " ".join(row[1:])] for row in rows]
    return ["\t".join(row) for row in rows]


def _too_large(name: str) -> DataError:
    return DataError(f"{name} is over the limit of {MAX_BYTES >> 20} MB. List fewer images.")


def _no_file_column(name: str, wanted: tuple[str, ...]) -> NoListing:
    return NoListing(
        f"{name} has no column {wanted[0]}. Start it with a header such as file_name,label, "
        "or name the column of paths with --image-column."
    )
