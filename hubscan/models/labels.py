"""Class names, and where they came from."""

import logging
import re
from collections.abc import Mapping
from dataclasses import dataclass

PLACEHOLDER = re.compile(r"LABEL_\d+")
NAME_KEYS = ("label_names", "id2label", "label2id")
NOT = "not "


@dataclass(frozen=True)
class Labels:
    names: tuple[str, ...]
    origin: str


def indices(count: int) -> Labels:
    return Labels(tuple(map(str, range(count))), "class indices (the model stores no names)")


def config_labels(config: Mapping[str, object], count: int) -> Labels | None:
    """From the first of a config's keys that names the classes."""
    found = (
        stored_labels(_from_index(config, key), count, f"the config's {key}") for key in NAME_KEYS
    )
    return next(filter(None, found), None)


def _from_index(config: Mapping[str, object], key: str) -> object:
    """Names can be numbers too, so only its key tells which way `label2id` runs."""
    stored = config.get(key)
    if (
        key == "label2id"
        and isinstance(stored, dict)
        and all(str(i).isdecimal() for i in stored.values())
    ):
        return {index: name for name, index in stored.items()}
    return stored


def stored_labels(stored: object, count: int, origin: str) -> Labels | None:
    """Reads a list or a mapping in either direction. None if it does not name these classes."""
    by_index = _by_index(stored)
    if all(name == str(i) or PLACEHOLDER.fullmatch(name) for i, name in by_index.items()):
        return None
    if count == 1 and sorted(by_index) == [0, 1]:
        count = 2  # both sides of a single logit
    sparse = isinstance(stored, dict) and all(0 <= index < count for index in by_index)
    if not sparse and sorted(by_index) != list(range(count)):
        logging.getLogger("hubscan").warning(
            "The %d names in %s do not fit the model's %d classes and are ignored.",
            *(len(by_index), origin, count),
        )
        return None
    return Labels(tuple(by_index.get(index, str(index)) for index in range(count)), origin)


def both_sides(labels: Labels | None) -> Labels:
    """For a single logit, whose one name is that of the class above zero."""
    if labels is None or len(labels.names) == 2:
        return labels or indices(2)
    return Labels((NOT + labels.names[0], labels.names[0]), labels.origin)


def _by_index(stored: object) -> dict[int, str]:
    if isinstance(stored, dict):
        if all(str(key).isdecimal() for key in stored):
            return {int(key): str(name) for key, name in stored.items()}
        if all(str(index).isdecimal() for index in stored.values()):
            return {int(index): str(name) for name, index in stored.items()}
    if isinstance(stored, dict | list | tuple):
        return dict(enumerate(map(str, stored)))
    return {}
