"""Writes the data without some of its rows into a new folder, whole or not at all."""

import os
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hubscan.data import layout
from hubscan.data.source import ImageSource
from hubscan.data.writers import files, objects
from hubscan.errors import DataError, UsageError
from hubscan.models.failures import listed, reason


@dataclass(frozen=True)
class CleanCopy:
    data: Path
    """What `--data` takes: the folder, or the file in it if the original is a file."""
    notes: tuple[str, ...] = ()


def check_destination(data: Any, folder: Path) -> None:
    """Raises UsageError unless `folder` is new or empty, can be made, and lies outside the data."""
    real = Path(os.path.realpath(folder))
    if (home := _home(data)) and real.is_relative_to(home):
        raise UsageError(
            f"--clean-copy {folder} lies in {home}, which holds the data and is never changed. "
            "Name a folder outside it."
        )
    is_free = real.is_dir() and os.access(real, os.R_OK) and not any(real.iterdir())
    if os.path.lexists(folder) and (not is_free or real == Path.cwd() or os.path.ismount(real)):
        raise UsageError(
            f"--clean-copy {folder} is in use, and is never replaced. Name a new folder."
        )
    above = next(filter(os.path.exists, real.parents))
    if not (above.is_dir() and os.access(above, os.W_OK | os.X_OK)):
        raise UsageError(f"--clean-copy {folder} cannot be made in {above}. Name another folder.")


def write_clean_copy(source: ImageSource, rows: Iterable[int], folder: Path) -> CleanCopy:
    """Leaves out `rows` of an open source. Its other splits, tables and columns are kept."""
    check_destination(source.data, folder)
    dropped, given = sorted(set(map(int, rows))), _on_disk(source.data)
    file = given.name if given and given.is_file() else None
    real = Path(os.path.realpath(folder))
    try:
        real.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".hubscan-partial-", dir=real.parent) as scratch:
            (copy := Path(scratch) / "copy").mkdir()
            if source.collection.stored:
                notes = files.write(source.collection, source.stored_rows(dropped), file, copy)
            else:
                notes = objects.write(source, dropped, copy)
            if real.exists():
                real.rmdir()  # like the renaming, this fails if anything has come into the folder
            copy.rename(real)
    except OSError as error:
        raise DataError(
            f"The clean copy cannot be written to {folder} ({reason(error)}). Name another folder."
        ) from error
    return CleanCopy(folder / file if file else folder, notes + _emptied(source, dropped))


def _on_disk(data: Any) -> Path | None:
    is_there = isinstance(data, str | os.PathLike) and os.path.exists(os.path.expanduser(data))
    return Path(data).expanduser() if is_there else None


def _home(data: Any) -> Path | None:
    """The folder in which new images would count as part of the data."""
    path = _on_disk(objects.folder_of(data) or data)
    if path and path.is_file():
        return path.parent.resolve() if layout.is_table(path.name) else None
    return path and path.resolve()


def _emptied(source: ImageSource, dropped: list[int]) -> tuple[str, ...]:
    left = source.labels.clone()
    left[dropped] = -1
    gone = sorted(set(source.labels.tolist()) - {-1, *left.tolist()})
    names = listed([source.classes[index] for index in gone])
    return (f"The copy has no image of {names}, so training may number the classes anew.",) * bool(
        gone
    )
