"""Turns a dataset's labels into the model's class indices."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from hubscan.data import names as naming
from hubscan.errors import DataError
from hubscan.models.failures import listed

UNLABELLED = naming.AMBIGUOUS
SET_ASIDE = naming.ABSENT
ORDERS = ("numeric", "alphabetical", "listed")


@dataclass(frozen=True, eq=False)
class Column:
    """A dataset's own labels: for each row a position in `names`, or -1."""

    codes: np.ndarray
    names: tuple[str, ...]
    kind: Literal["declared", "found", "indices"] = "found"
    """Names are declared in an order (ClassLabel), found in the rows, or the model's indices."""


@dataclass(frozen=True, eq=False)
class Matched:
    classes: np.ndarray
    """For each row the model's class index, UNLABELLED or SET_ASIDE."""
    notes: tuple[str, ...] = ()
    by_name: int = 0
    """How many of the model's classes were found by name."""
    column: Column | None = None
    """The labels as the source has them."""
    order: str | None = None
    """Which of ORDERS gave the classes, if one did."""
    source: str = "the data's own labels"
    flag: str = ""
    """The --label-column that chooses this source."""
    rivals: tuple["Matched", ...] = ()
    """Other readings that only the model's answers can tell from this one."""
    doubtful: bool = False
    """Nothing but the number of its values suggests that the source holds labels."""
    is_own: bool = False
    """There is no model, and `column.names` are the classes."""

    @property
    def usable(self) -> bool:
        return bool((self.classes >= 0).any())

    @property
    def description(self) -> str:
        if self.is_own:
            return self.source
        unnamed = f"in {self.order} order" if self.order else "by number"
        return f"{self.source}, matched {'by name' if self.by_name else unnamed}"

    @property
    def choice(self) -> str:
        """The --label-column that chooses this very reading."""
        return f"{self.flag}:{self.order}" if self.order else self.flag


def unlabelled(rows: int, *notes: str) -> Matched:
    return Matched(np.full(rows, UNLABELLED), notes)


def column_of(values: Iterable[object], declared: Sequence[str] | None = None) -> Column:
    """None, NaN, empty text and negative numbers stand for no label."""
    texts = [_text(value) for value in values]
    if declared is None:
        texts = _with_one_spelling(texts)
    names = tuple(sorted(set(texts) - {""}) if declared is None else map(str, declared))
    code = {name: row for row, name in enumerate(names)}
    if declared is not None:
        code |= {str(row): row for row in range(len(names))}
    codes = np.array([code.get(text, -1) for text in texts], dtype=np.int64)
    return Column(codes, names, "found" if declared is None else "declared")


def match(column: Column, classes: tuple[str, ...], order: str | None = None) -> Matched:
    """Raises DataError if the data is labelled, but with none of the model's classes."""
    present = np.unique(column.codes[column.codes >= 0])
    if not len(present):
        return unlabelled(len(column.codes))
    if not classes:
        return _own(column)
    named = column.kind != "indices" and naming.has_names(classes)
    found = naming.match_names(column.names, classes) if named else []
    by_name = len({index for index in found if index >= 0})
    orders: dict[str, list[int]] = {}
    if order or not by_name or _mostly_indices(column, found, len(classes)):
        by_name, orders = 0, _orders(column, len(classes))
        if order and order not in orders:
            raise DataError(
                f"{len(column.names):,} labels cannot be put in {order} order for the model's "
                f"{len(classes):,} classes. Leave :{order} out of --label-column."
            )
        found, notes = (orders[order], []) if order else _without_names(column, classes, named)
    else:
        found, notes = _completed(column, found, classes)
    table = np.array([*found, UNLABELLED])
    if (table[present] == SET_ASIDE).all():
        raise DataError(
            f"None of the data's classes ({listed([column.names[row] for row in present])}) is "
            f"one of the model's ({listed(list(classes))}). Use images of the model's classes "
            "under its names, or --label-column none to scan without labels."
        )
    if lacking := [column.names[row] for row in present if found[row] == SET_ASIDE]:
        notes.append(
            f"The model lacks {len(lacking):,} of the data's classes ({listed(lacking)}); "
            "their images were set aside."
        )
    used = order or next((name for name, places in orders.items() if places == found), None)
    others = {tuple(places): name for name, places in reversed(orders.items()) if places != found}
    plain = Matched(table[column.codes], (), by_name, column, used)
    rivals = (
        replace(plain, classes=np.array([*places, UNLABELLED])[column.codes], order=name)
        for places, name in others.items()
    )
    return replace(plain, notes=tuple(notes), rivals=() if order else tuple(rivals))


def _own(column: Column) -> Matched:
    """Without a model the data's names are the classes, with numbers in their natural order."""
    if column.kind != "declared" and None not in map(naming.number_in, column.names):
        names = tuple(sorted(column.names, key=naming.natural))
        place = {name: at for at, name in enumerate(names)}
        codes = np.array([*map(place.get, column.names), UNLABELLED])[column.codes]
        column = replace(column, codes=codes, names=names)
    return Matched(column.codes, column=column, is_own=True)


def _orders(column: Column, count: int) -> dict[str, list[int]]:
    """How training code numbers classes: torchvision sorts 1, 10, 2 and timm 1, 2, 10."""
    if column.kind == "indices":
        return {}
    every = column.names
    if len(every) != count:  # numbers tell which of their kind are absent
        runs = (tuple(map(str, range(start, start + count))) for start in (0, 1))
        every = next((run for run in runs if set(column.names) <= set(run)), ())
    if not every:
        return {}
    lists = {"alphabetical": sorted(every), "numeric": sorted(every, key=naming.natural)}
    if all(naming.number_in(name) is not None for name in every):
        lists = dict(reversed(lists.items()))
    if column.kind == "declared" and every is column.names:
        lists["listed"] = list(every)
    places = {order: {name: at for at, name in enumerate(names)} for order, names in lists.items()}
    return {order: [place[name] for name in column.names] for order, place in places.items()}


def _text(value: object) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    text = str(value).strip()
    return "" if re.fullmatch(r"[-\u2212]\d+([.,]0+)?", text) else text


def _with_one_spelling(texts: list[str]) -> list[str]:
    """An accent may be stored as part of its letter in one row, and apart from it in the next."""
    composed = {text: unicodedata.normalize("NFC", text) for text in sorted(set(texts))}
    spelling = {key: text for text, key in composed.items()}
    return [spelling[composed[text]] for text in texts]


def _mostly_indices(column: Column, found: list[int], count: int) -> bool:
    """Labels 0 to 4 are indices even if one of five classes happens to be called "3"."""
    numbers = [naming.number_in(name) for name in column.names]
    return SET_ASIDE in found and all(n is not None and n < count for n in numbers)


def _completed(
    column: Column, found: list[int], classes: tuple[str, ...]
) -> tuple[list[int], list[str]]:
    filled = found
    if column.kind == "declared":
        filled = naming.fill_by_position(found, column.names, classes)
    notes = []
    pairs = zip(column.names, found, filled, strict=True)
    if guessed := [
        f"{name} as {classes[new]}" for name, old, new in pairs if old == SET_ASIDE != new
    ]:
        notes.append(f"Classes whose names differ were matched by position: {listed(guessed)}.")
    if unsure := [
        name for name, new in zip(column.names, filled, strict=True) if new == UNLABELLED
    ]:
        notes.append(f"Several classes fit {listed(unsure)}; those images count as unlabelled.")
    return filled, notes


def _without_names(
    column: Column, classes: tuple[str, ...], named: bool
) -> tuple[list[int], list[str]]:
    """Matches by number or position, where no name helps."""
    count, size = len(classes), len(column.names)
    numbers = [n for name in column.names if (n := naming.number_in(name)) is not None]
    if column.kind == "indices":
        numbers = [
            n if (n := naming.number_in(name)) is not None else count for name in column.names
        ]
    elif len(numbers) < size and not named and count in (1000, 1001):
        places = naming.imagenet_positions(column.names)
        if max(places) >= 0:
            found = [place if place < 0 else place + count - 1000 for place in places]
            return found, ["The model stores no class names; ImageNet's order was assumed."]
    if (
        column.kind != "indices"
        and (count, size) == (1001, 1000)
        and set(numbers) <= {*range(1000)}
    ):
        found = [n + 1 for n in (numbers if len(numbers) == size else range(size))]
        return found, ["The model's first class was taken for the background."]
    if len(numbers) == size:
        if column.kind != "indices" and sorted(numbers) == list(range(1, count + 1)):
            return [n - 1 for n in numbers], ["The labels were taken to count from 1."]
        if max(numbers) < count or column.kind == "indices" or size != count:
            return [n if n < count else SET_ASIDE for n in numbers], []
    why = "No class name matches the model's" if named else "The model stores no class names"
    if size == count or (size < count and column.kind == "declared" and not named):
        order = "the dataset's" if column.kind == "declared" else "alphabetical"
        return list(range(size)), [f"{why}, so classes were matched in {order} order."]
    if named and 2 * len(numbers) > size:
        strays = [name for name in column.names if naming.number_in(name) is None]
        raise DataError(
            f"The labels are class numbers, except for {listed(strays)}. Correct that, or use "
            "--label-column none to scan without labels."
        )
    if named and size > 1:
        return [SET_ASIDE] * size, []
    return [UNLABELLED] * size, [
        f"{why} and the data has {size:,} for its {count:,} classes, so labels were not used."
    ]
