"""Finds the settings in the working directory, and makes them the running command's defaults."""

import os
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import click

from hubscan.api import settings_file
from hubscan.cli.exits import tell
from hubscan.hub.weights import ADAPTER_CONFIG, is_weight_file
from hubscan.report.accept import accept
from hubscan.report.report import Report


def apply(context: click.Context, _: click.Parameter, named: str | None) -> None:
    """The command's arguments override the settings."""
    if context.resilient_parsing:
        return
    typed = context.meta.get("hubscan.typed", {})
    models = filter(None, [typed.get("model"), *(typed.get("models") or ())])
    if file := _find(models) if named is None else Path(named).expanduser():
        context.meta["hubscan.config"] = file
        defaults, entries = settings_file.read(file, partial(tell, "warning"))
        context.default_map, context.meta["hubscan.accept"] = defaults, entries


def accepted(report: Report) -> Report:
    """The report, marked if and only if the running command's accept list covers it."""
    return accept(report, click.get_current_context().meta.get("hubscan.accept", ()))


def _find(models: Iterable[str]) -> Path | None:
    own, project = Path("hubscan.toml"), Path("pyproject.toml")
    mentioned = project.is_file() and b"hubscan" in project.read_bytes().replace(b"\0", b"")
    file = own if own.is_file() else project if mentioned else None
    if file and (_is_a_models_folder() or any(map(_reaches_here, models))):
        tell(
            "warning",
            f"{file} is ignored, because it lies in a model's folder and may have come with the "
            f"model. If it is yours, pass --config {file}.",
        )
        return None
    return file


def _is_a_models_folder() -> bool:
    """Whichever part of it is scanned, the working directory may be a download as a whole."""
    return (
        os.path.isfile(ADAPTER_CONFIG)
        or (os.path.isfile("config.json") and any(map(is_weight_file, os.listdir())))
        or any(Path().glob("checkpoint-[0-9]*/*config.json"))
    )


def _reaches_here(model: str) -> bool:
    """Whether the working directory lies in the model's folder, or lends the model its config."""
    if not (path := Path(os.path.expanduser(model))).exists():
        return False
    folder, here = (path if path.is_dir() else path.parent).resolve(), Path.cwd()
    borrows = os.path.isfile("config.json") and not any(folder.glob("*config.json"))
    return here.is_relative_to(folder) or (borrows and folder.is_relative_to(here))
