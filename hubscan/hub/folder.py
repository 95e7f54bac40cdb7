"""Lists the files that a loader can reach from a model's folder on this disk."""

import os
import re
from pathlib import Path

from hubscan.errors import ModelError
from hubscan.hub.weights import ADAPTER_CONFIG, Files

MODEL_FILES = ("config.json", ADAPTER_CONFIG)
STORES = re.compile(r"\.(git|hg|svn|dvc|tox|nox|conda|pixi|(\w+_)?cache)|lost\+found")


def list_files(folder: Path) -> tuple[Files, Files]:
    """The files, through links too, and the folders that could not be looked into.

    The stores of tools are left out. With no model at the top or just below it, the top will do.
    """
    descend = any(next(folder.glob(up + name), None) for up in ("", "*/") for name in MODEL_FILES)
    top = folder.resolve()
    files: list[Path] = []
    closed: list[Path] = []
    followed = {top}

    def unreadable(error: OSError) -> None:
        if Path(error.filename) == folder:
            raise ModelError(f"{folder} cannot be read ({error.strerror}). Check its permissions.")
        closed.append(Path(error.filename))

    def enters(child: Path) -> bool:
        if not descend or _is_store(child):
            return False
        if not os.path.islink(child):
            return True
        if (target := child.resolve()) in top.parents:  # it may lead to the whole disk
            closed.append(child)
            return False
        is_new = target not in followed
        followed.add(target)
        return is_new

    for parent, folders, names in os.walk(folder, onerror=unreadable, followlinks=True):
        folders[:] = [name for name in sorted(folders) if enters(Path(parent, name))]
        files += [Path(parent, name) for name in names]

    def named(paths: list[Path]) -> Files:
        return tuple(sorted(path.relative_to(folder).as_posix() for path in paths))

    return named(files), named(closed)


def _is_store(folder: Path) -> bool:
    """A model's folder is none, whatever it is called or holds besides."""
    looks_it = STORES.fullmatch(folder.name) or os.path.exists(folder / "pyvenv.cfg")
    holds_model = any(os.path.isfile(folder / name) for name in MODEL_FILES)
    return bool(looks_it) and not holds_model
