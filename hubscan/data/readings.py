"""Chooses among the places that could hold a source's labels: columns, folders and file names."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from shlex import quote

import numpy as np

from hubscan.data import labels
from hubscan.data.collection import Request
from hubscan.data.labels import Column, Matched
from hubscan.data.names import number_in
from hubscan.errors import DataError
from hubscan.models.failures import listed

LEAST_EACH = 5
"""Without a model, values count as classes if they have this many images on average."""


class Claim(IntEnum):
    """How much a reading's place says for it, before its values are looked at."""

    NONE = 0
    """It counts only if its values look like the model's classes."""
    FOLDERS = 1
    FOUND = 2
    """A label column of a table that lies beside the images."""
    DECLARED = 3


@dataclass(frozen=True, eq=False)
class Reading:
    flag: str
    """The --label-column that chooses it."""
    source: str
    column: Column
    claim: Claim = Claim.DECLARED
    notes: tuple[str, ...] = ()


def best(readings: Sequence[Reading], rows: int, request: Request) -> Matched:
    """The reading that covers the images, names most of the model's classes, or has as many."""
    fits, errors = [], []
    for reading in readings:
        try:
            matched = labels.match(reading.column, request.classes, request.order)
        except DataError as error:
            errors += [error] * (reading.claim > Claim.NONE)
            continue
        if reading.claim > Claim.NONE or _is_plausible(matched, request):
            fits.append((_fit(reading, matched, request), reading, _named(matched, reading)))
    fits.sort(key=lambda fit: fit[0], reverse=True)
    usable = [fit for fit in fits if fit[2].usable]
    if not usable:
        if errors:
            raise errors[0]
        return fits[0][2] if fits else labels.unlabelled(rows)
    (top, reading, chosen), *rest = usable
    others = [(fit, other) for fit, _, other in rest if _differ(chosen, other)]
    if reading.claim == Claim.FOUND:
        chosen = _widest(chosen, [other for _, own, other in rest if own.claim == Claim.FOLDERS])
    if not request.classes and reading.claim < Claim.FOUND:
        _require_one(chosen, [other for fit, other in others if fit[0] == top[0]])
    if reading.claim == Claim.DECLARED:
        _require_one(chosen, [other for fit, other in others if fit == top])
        return chosen
    close = [other for fit, other in others if fit[:2] == top[:2]]
    if request.classes and not chosen.by_name:
        rivals = (rival for other in close for rival in (other, *other.rivals))
        return replace(chosen, rivals=(*chosen.rivals, *rivals))
    return replace(
        chosen, notes=(*chosen.notes, *(both_ways(chosen, other) for other in close[:1]))
    )


def _widest(table: Matched, folders: list[Matched]) -> Matched:
    """A table that only repeats the class folders must not hide the images that it omits."""
    agreeing = (other for other in folders if not _differ(table, other))
    return max((table, *agreeing), key=lambda one: (one.classes != labels.UNLABELLED).sum())


def _require_one(chosen: Matched, rivals: list[Matched]) -> None:
    if len(flags := list(dict.fromkeys(one.flag for one in (chosen, *rivals)))) > 1:
        raise DataError(
            f"Several columns could hold the labels ({listed(flags)}). "
            "Choose one with --label-column."
        )


def both_ways(chosen: Matched, other: Matched, why: str = "") -> str:
    return (
        f"The labels are {chosen.description}{why}. They could also be {other.description}; "
        f"--label-column {quote(other.choice)} picks that."
    )


def _fit(reading: Reading, matched: Matched, request: Request) -> tuple[int, ...]:
    covers = 2 * (reading.column.codes >= 0).sum() >= len(matched.classes)
    same_count = len(reading.column.names) == len(request.classes)
    return int(covers), matched.by_name, same_count, reading.claim, not matched.notes


def _is_plausible(matched: Matched, request: Request) -> bool:
    """Most images get a class or all classes get images; without names, most classes recur."""
    count, known = len(request.classes), matched.classes[matched.classes >= 0]
    if matched.column is None or not len(known):
        return False
    if matched.by_name:
        return 2 * len(known) >= (matched.column.codes >= 0).sum() or matched.by_name == count
    names = matched.column.names
    if not count:
        return len(names) > 1 and len(known) >= max(
            LEAST_EACH * len(names), len(matched.classes) / 2
        )
    is_whole = len(known) == (matched.column.codes >= 0).sum() and len(known) > len(names)
    is_numbered = all(number_in(name) is not None for name in names)
    return is_whole and len(names) > (1 if is_numbered and count > 20 else count / 2)


def _named(matched: Matched, reading: Reading) -> Matched:
    return replace(
        matched,
        source=reading.source,
        flag=reading.flag,
        notes=reading.notes + matched.notes,
        doubtful=reading.claim == Claim.NONE and not matched.by_name,
        rivals=tuple(_named(rival, reading) for rival in matched.rivals),
    )


def _differ(one: Matched, other: Matched) -> bool:
    """Only images that both label can tell."""
    both = (one.classes != labels.UNLABELLED) & (other.classes != labels.UNLABELLED)
    return not np.array_equal(one.classes[both], other.classes[both])
