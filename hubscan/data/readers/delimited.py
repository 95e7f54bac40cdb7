"""The rows of a CSV, TSV or text file that lists images, below any titles and comments."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator
from functools import cache
from itertools import zip_longest
from typing import Any, NamedTuple

from hubscan.data.decode import SUFFIXES
from hubscan.errors import DataError

FILE_NAME = re.compile(rf"(.*?(?:{'|'.join(map(re.escape, SUFFIXES))}))(?:\s+(.*))?", re.IGNORECASE)
DELIMITERS = "\t;,| "
"""Where a line holds several, the earlier one counts."""
TITLE_LINES = 50
SEARCHED_LINES = 1000
LONGEST_LINE = 9999

Row = dict[str, str]
Knows = Callable[[str], bool]
"""Whether a cell is the name of an image at hand."""


class Start(NamedTuple):
    line: int
    delimiter: str
    has_header: bool


def trimmed(value: object) -> str:
    """Without invisible marks, or the formula in which a spreadsheet keeps leading zeros."""
    text = "" if value is None else str(value)
    text = re.sub("[\0\x1a\ufeff\u200b\u200e\u200f\u2060]", "", text).strip()
    return formula[1] if (formula := re.fullmatch(r'="(.*)"', text)) else text


def key(name: str) -> str:
    """The spelling of a column's name that rows are keyed by."""
    return re.sub(r"[\s-]+", "_", trimmed(name).lstrip("# ").casefold())


def is_file_like(cell: str) -> bool:
    return re.search(r"\d|/", cell) is not None or FILE_NAME.fullmatch(cell) is not None


def start_of(lines: list[str], file_columns: tuple[str, ...], knows: Knows) -> Start | None:
    """The first line that names a column of files, or from which a column names images."""
    head, knows = (
        [line[:LONGEST_LINE].rstrip("\r\n") for line in lines[:SEARCHED_LINES]],
        cache(knows),
    )

    @cache
    def divided(delimiter: str) -> tuple[list[list[str]], int]:
        cells = [list(map(trimmed, next(_reader([line], delimiter, knows)))) for line in head]
        known = [
            set(filter(knows, set(column) - {""})) for column in zip_longest(*cells, fillvalue="")
        ]
        return cells, max(range(len(known)), key=lambda at: len(known[at]), default=0)

    for number, line in enumerate(head[:TITLE_LINES]):
        delimiter = "," if key(line) in file_columns else _delimiter(line)
        cells, column = divided(delimiter)
        own, below = cells[number], list(filter(any, cells[number + 1 :]))
        is_header = delimiter != " " and not any(map(FILE_NAME.fullmatch, own))
        if is_header and any(key(cell) in file_columns for cell in own):
            return Start(number, delimiter, True)
        first, *rest = ("".join(row[column : column + 1]) for row in (own, *below))
        # What comes before the first image at hand must be images that are missing.
        lead = next((cell for cell in rest if knows(cell) or not is_file_like(cell)), first)
        if not first or not (knows(lead) or (FILE_NAME.fullmatch(first) and knows(first))):
            continue
        is_comment = line.startswith("#")
        if knows(first) or (is_file_like(first) and not is_comment):
            return Start(number, delimiter, False)
        # Unlike a title, a header names every column but that of the rows' numbers.
        is_full = sum(map(bool, own[1:])) >= sum(map(bool, below[0][1:]))
        if is_full and not (is_comment and delimiter == " "):
            return Start(number, delimiter, True)
    return None


def rows(name: str, lines: list[str], start: Start, knows: Knows) -> Iterator[tuple[int, Row]]:
    """Each with its line number. Without a header, the columns are numbered from 1."""
    reader, last = _reader(lines[start.line :], start.delimiter, knows), start.line
    titles: list[str] = []
    try:
        for raw in reader:
            line, last, cells = last + 1, start.line + reader.line_num, list(map(trimmed, raw))
            if any(_swallows_rows(cell, start.delimiter) for cell in raw):
                raise DataError(f"A quote on line {line} of {name} is not closed. Close it.")
            if not start.has_header:
                yield line, {str(at): cell for at, cell in enumerate(cells, 1)}
            elif not titles:
                titles, counts = cells, Counter(filter(None, map(key, cells)))
                if twice := [column for column, count in counts.items() if count > 1]:
                    raise DataError(
                        f"{name} has two columns called {twice[0]}. Rename or remove one."
                    )
            elif any(cells[len(titles) :]):
                raise DataError(
                    f"Line {line} of {name} has more cells than the header. "
                    f"Put quotes round values that hold {start.delimiter!r}."
                )
            elif any(cells) and cells != titles:
                padded = zip_longest(titles, cells, fillvalue="")
                yield line, {title: cell for title, cell in padded if title}
    except csv.Error as error:
        raise DataError(
            f"Line {last + 1} of {name} is broken ({error}). Check its quotes."
        ) from None


def _delimiter(line: str) -> str:
    sniffer = csv.Sniffer()
    sniffer.preferred = list(DELIMITERS)
    is_one_column = set(line).isdisjoint(DELIMITERS)
    return "," if is_one_column else sniffer.sniff(re.sub("[\"']", "", line), DELIMITERS).delimiter


def _reader(lines: list[str], delimiter: str, knows: Knows) -> Any:
    if delimiter == " ":
        lines, delimiter = _tabbed(lines, knows), "\t"
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _tabbed(lines: list[str], knows: Knows) -> list[str]:
    """A file's name keeps its spaces. Where rows differ in length, so does the label after it."""
    words = []
    for line in map(str.strip, lines):
        named = FILE_NAME.fullmatch(line[:LONGEST_LINE])
        file = named[1] if named and knows(named[1]) else line * knows(line)
        words.append([file] * bool(file) + line.removeprefix(file).split())
    is_ragged = len({len(row) for row in words if row}) > 1
    if is_ragged and not any(r[1:] and knows(r[1]) and not r[1].isdecimal() for r in words):
        words = [[*row[:1], " ".join(row[1:])] for row in words]
    return ["\t".join(row) for row in words]


def _swallows_rows(cell: str, delimiter: str) -> bool:
    """A cell may span lines, but not lines that list other images."""
    if "\n" not in cell and "\r" not in cell:
        return False
    listing = rf"[\r\n].*\.(png|jpe?g|webp|bmp|gif|tiff?)\s*[{re.escape(delimiter)}\r\n]"
    return re.search(listing, cell, re.IGNORECASE) is not None
