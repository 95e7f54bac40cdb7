"""Defaults and the accept list, from hubscan.toml or [tool.hubscan] in the working directory."""

import difflib
import json
import os
import re
import tomllib
from dataclasses import fields
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import click

from hubscan.cli.exits import tell
from hubscan.errors import UsageError
from hubscan.hub.weights import is_weight_file
from hubscan.report.accept import Accepted, accept
from hubscan.report.formats.render import FORMATS
from hubscan.report.records import Settings
from hubscan.report.report import FailOn, Report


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


def apply(context: click.Context, _: click.Parameter, named: str | None) -> None:
    """Makes the settings the command's defaults, so that its arguments override them."""
    file = _find() if named is None else Path(named).expanduser()
    table = _checked(_read(file), KEYS, str(file)) if file else {}
    context.meta["hubscan.accept"] = [_entry(entry, file) for entry in table.pop("accept", [])]
    if not all(isinstance(pattern, str) for pattern in table.get("skip-weights", ())):
        raise UsageError(f"{file}: skip-weights must be a list of strings.")
    context.default_map = {key.replace("-", "_"): value for key, value in table.items()}


def accepted(report: Report) -> Report:
    """The report, marked if the running command's accept list covers it."""
    return accept(report, click.get_current_context().meta.get("hubscan.accept", ()))


def _find() -> Path | None:
    own, project = Path("hubscan.toml"), Path("pyproject.toml")
    mentioned = project.is_file() and "hubscan" in _text(project, warn=False)
    file = own if own.is_file() else project if mentioned else None
    if file and os.path.isfile("config.json") and any(map(is_weight_file, os.listdir())):
        tell(
            "warning",
            f"{file} is ignored, because it lies in a model's folder and may have come with the "
            f"model. If it is yours, pass --config {file}.",
        )
        return None
    return file


def _text(file: Path, *, warn: bool = True) -> str:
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
    if warn and not encoding.startswith("utf-8"):
        name = encoding.replace("utf", "UTF").removesuffix("-le").removesuffix("-be")
        tell("warning", f"{file} is not in UTF-8, so it is read as {name}.")
    return text


def _read(file: Path) -> Any:
    try:
        table = tomllib.loads(_text(file))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise UsageError(f"{file} is not valid TOML ({error}). Correct it.") from None
    if file.name == "pyproject.toml" or list(table) == ["tool"]:
        tools = table.get("tool")
        return tools.get("hubscan", {}) if isinstance(tools, dict) else {}
    return table


def _checked(table: Any, keys: dict[str, tuple[Any, ...]], place: str) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise UsageError(f"{place} must be a table with the keys {', '.join(keys)}.")
    table = {key.replace("_", "-"): value for key, value in table.items()}
    for key, value in table.items():
        if key not in keys:
            close = difflib.get_close_matches(key, keys, 1)
            remedy = f"Did you mean {close[0]}?" if close else f"Use {', '.join(keys)}."
            raise UsageError(f"{place} has the unknown key {key!r}. {remedy}")
        if type(value) not in keys[key] and value not in keys[key]:
            wanted = " or ".join(TYPE_NAMES.get(kind, f'"{kind}"') for kind in keys[key])
            raise UsageError(f"{place}: {key} is {value!r}, but must be {wanted}.")
    return table


def _entry(entry: Any, file: Path | None) -> Accepted:
    place = f"An accept entry in {file}"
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
