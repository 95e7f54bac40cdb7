"""Class names, and where they came from."""

import logging
import re
from dataclasses import dataclass

PLACEHOLDER = re.compile(r"LABEL_\d+")


@dataclass(frozen=True)
class Labels:
    names: tuple[str, ...]
    origin: str


def indices(count: int) -> Labels:
    return Labels(tuple(map(str, range(count))), "class indices (the model stores no names)")


def stored_labels(stored: object, count: int, origin: str) -> Labels | None:
    """Reads a list or a mapping in either direction. None if it does not name these classes."""
    by_index = _by_index(stored)
    if all(PLACEHOLDER.fullmatch(name) for name in by_index.values()):
        return None
    sparse = isinstance(stored, dict) and all(0 <= index < count for index in by_index)
    if not sparse and sorted(by_index) != list(range(count)):
        logging.getLogger("hubscan").warning(
            "The %d names in %s do not fit the model's %d classes and are ignored.",
            *(len(by_index), origin, count),
        )
        return None
    return Labels(tuple(by_index.get(index, str(index)) for index in range(count)), origin)


def _by_index(stored: object) -> dict[int, str]:
    if isinstance(stored, dict):
        if all(str(key).isdecimal() for key in stored):
            return {int(key): str(name) for key, name in stored.items()}
        if all(isinstance(index, int) for index in stored.values()):
            return {index: str(name) for name, index in stored.items()}
    if isinstance(stored, dict | list | tuple):
        return dict(enumerate(map(str, stored)))
    return {}
