"""Which model folders a set of files belongs to."""

import glob
import os
import re
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath

from hubscan.errors import UsageError
from hubscan.hub.weights import ADAPTER_CONFIG, is_weight_content, is_weight_file, local_base, peek

# Endings that all sorts of other files have too.
VAGUE = re.compile(r"\.(bin|pb|h5|hdf5|msgpack|engine|ot)$", re.I)
SETTINGS = re.compile(r"(\w+_)?config\.json")
CONFIGS = ("config.json", ADAPTER_CONFIG)


def affected(tracked: Sequence[str], changed: Iterable[str]) -> tuple[list[str], list[str]]:
    """The model folders that `changed` touches, and the changed weights that lie in none."""
    present, touched = set(tracked), set(changed)
    touched |= {path for path in tracked if not touched.isdisjoint(_aliases(path))}
    models = _model_folders(tracked)
    folders, strays = set(), []
    for path in sorted(touched):
        if home := next((folder for folder in _parents(path) if folder in models), None):
            by_name = is_weight_file(path) or SETTINGS.fullmatch(PurePosixPath(path).name)
            if home not in folders and (by_name or is_weight_content(Path(path))):
                folders.add(home)
        elif path in present and _surely_weights(path):
            strays.append(path)
    bases = {os.path.realpath(folder) for folder in folders}
    folders |= {
        m for m in models if (base := local_base(Path(m))) and os.path.realpath(base) in bases
    }
    return _outermost(folders), strays


def expanded(line: str) -> list[str]:
    """A line of the input `models`. A pattern must match, and stands for model folders."""
    if "*" not in line or os.path.lexists(line):
        return [line]
    folders = set()
    for match in glob.glob(os.path.join(line, "*config.json"), recursive=True):
        folder = Path(match).parent
        if _model_folders([path.as_posix() for path in folder.iterdir()]):
            folders.add(folder.as_posix())
    if not folders:
        raise UsageError(f"No model folder matches {line!r}. Correct the input models.")
    return _outermost(folders)


def is_excluded(path: str, patterns: Sequence[str]) -> bool:
    cleaned = [pattern.removeprefix("./").strip("/") for pattern in patterns]
    return any(fnmatchcase(place, p) for place in (path, *_parents(path)) for p in cleaned)


def _model_folders(files: Sequence[str]) -> set[str]:
    """A config.json may be an application's, or be damaged. Weights beside it settle that."""
    configs = {_parents(path)[0] for path in files if PurePosixPath(path).name in CONFIGS}
    weights = {_parents(path)[0] for path in files if is_weight_file(path)}
    sure = {_parents(path)[0] for path in files if _surely_weights(path)}
    return {
        folder
        for folder in configs & weights
        if folder in sure
        or peek(Path(folder, "config.json")).keys() & {"architecture", "model_type"}
    }


def _surely_weights(path: str) -> bool:
    return is_weight_file(path) and (not VAGUE.search(path) or "model" in PurePosixPath(path).name)


def _aliases(path: str) -> list[str]:
    """A file also changes with its submodule, and a link with its target."""
    if os.path.islink(path):
        return [*_parents(path), Path(os.path.relpath(os.path.realpath(path))).as_posix()]
    return _parents(path)


def _parents(path: str) -> list[str]:
    return [parent.as_posix() for parent in PurePosixPath(path).parents]


def _outermost(folders: set[str]) -> list[str]:
    """A scan covers the weights in subfolders too, but not in every hidden one."""

    def covered(folder: str) -> bool:
        path = PurePosixPath(folder)
        return any(
            not any(part.startswith(".") for part in path.relative_to(outer).parts)
            for outer in folders.intersection(_parents(folder))
        )

    return sorted(folder for folder in folders if not covered(folder))
