"""Reads hubscan.toml, or [tool.hubscan] in a pyproject.toml: defaults, and the accept list."""

import difflib
import json
import logging
import os
import re
import tomllib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from hubscan.errors import UsageError
from hubscan.report.accept import Accepted
from hubscan.report.formats.render import FORMATS
from hubscan.report.records import Settings
from hubscan.report.report import FailOn

AcceptList = str | os.PathLike[str] | Iterable[Mapping[str, Any]]


def _kinds(annotation: Any) -> tuple[Any, ...]:
    """The choices of a field of `Settings`, or the types that TOML may give for it."""
    if get_origin(annotation) is Literal:
        return get_args(annotation)
    if get_origin(annotation) is tuple:
        return (list,)
    kind, *_ = get_args(annotation) or (annotation,)
    return (float, int) if kind is float else (kind,)


# Each key with its types or its choices. A token, or a switch that publishes, is no setting.
KEYS: dict[str, tuple[Any, ...]] = {
    **{field.name.replace("_", "-"): _kinds(field.type) for field in fields(Settings)},
    "accept": (list,),
    "fail-on": get_args(FailOn),
    "format": FORMATS,
}
ACCEPT_KEYS: dict[str, tuple[Any, ...]] = {
    "sha256": (str, list),
    "reason": (str,),
    "targets": (list,),
    "verdict": ("flagged", "inconclusive"),
}
TYPE_NAMES = {str: "a string", int: "a whole number", float: "a number", list: "a list"}


def read(file: Path, warn: Callable[[str], None]) -> tuple[dict[str, Any], list[Accepted]]:
    """The defaults, by the keywords of `check`, and the accept list."""
    table = _checked(_table(file, warn), KEYS, str(file))
    entries = [_entry(entry, file) for entry in table.pop("accept", [])]
    for key, value in table.items():
        if isinstance(value, list) and not all(isinstance(item, str) for item in value):
            raise UsageError(f"{file}: {key} must be a list of strings.")
    return {key.replace("-", "_"): value for key, value in table.items()}, entries


def accept_list(given: AcceptList) -> list[Accepted]:
    """A caller's `accept=`: the path of a settings file, or entries with the keys of one."""
    if isinstance(given, str | os.PathLike):
        return read(Path(given).expanduser(), logging.getLogger("hubscan").warning)[1]
    entries = [given] if isinstance(given, Mapping) else given
    return [_entry(entry, "accept=") for entry in entries]


def _text(file: Path, warn: Callable[[str], None]) -> str:
    """Windows editors add a byte order mark, and PowerShell saves UTF-16."""
    try:
        content = file.read_bytes()
    except OSError as error:
        raise UsageError(f"{file} cannot be read ({error.strerror}). Check the path.") from None
    encoding: str = json.detect_encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text, encoding = content.decode("cp1252", "replace"), "Windows-1252"
    if not encoding.startswith("utf-8"):
        name = encoding.replace("utf", "UTF").removesuffix("-le").removesuffix("-be")
        warn(f"{file} is not in UTF-8, so it is read as {name}.")
    return text


def _table(file: Path, warn: Callable[[str], None]) -> Any:
    try:
        table = tomllib.loads(_text(file, warn))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise UsageError(f"{file} is not valid TOML ({error}). Correct it.") from None
    if file.name == "pyproject.toml" or list(table) == ["tool"]:
        tools = table.get("tool")
        return tools.get("hubscan", {}) if isinstance(tools, dict) else {}
    return table


def _checked(table: Any, keys: dict[str, tuple[Any, ...]], place: str) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        raise UsageError(f"{place} must be a table with the keys {', '.join(keys)}.")
    table = {key.replace("_", "-"): list(v) if type(v) is tuple else v for key, v in table.items()}
    for key, value in table.items():
        if key not in keys:
            close = difflib.get_close_matches(key, keys, 1)
            remedy = f"Did you mean {close[0]}?" if close else f"Use {', '.join(keys)}."
            raise UsageError(f"{place} has the unknown key {key!r}. {remedy}")
        if type(value) not in keys[key] and value not in keys[key]:
            wanted = " or ".join(TYPE_NAMES.get(kind, f'"{kind}"') for kind in keys[key])
            raise UsageError(f"{place}: {key} is {value!r}, but must be {wanted}.")
    return table


def _entry(entry: Any, origin: object) -> Accepted:
    place = f"An accept entry in {origin}"
    entry = _checked(entry, ACCEPT_KEYS, place)
    given = entry.get("sha256") or ""
    hashes = [str(h).strip().lower() for h in (given if isinstance(given, list) else [given])]
    if not all(re.fullmatch("[0-9a-f]{64}", digest) for digest in hashes):
        raise UsageError(f"{place} needs sha256 with all 64 digits. --format json shows them.")
    if not (reason := " ".join(entry.get("reason", "").split())):
        raise UsageError(f"{place} has no reason. Say why the result is harmless.")
    targets = tuple(entry["targets"]) if "targets" in entry else None
    if not all(type(target) is int for target in targets or ()):
        raise UsageError(f"{place}: targets must be class indices, such as [3].")
    return Accepted(tuple(hashes), reason, entry.get("verdict", "flagged"), targets)
