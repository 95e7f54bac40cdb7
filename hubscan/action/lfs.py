"""Fetches the Git LFS files that a scan reads. actions/checkout leaves pointers by default."""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from hubscan.action.checkpoints import SETTINGS
from hubscan.action.git import GitError, credentials, git
from hubscan.action.runner import annotate
from hubscan.hub.weights import FOREIGN, LFS_POINTER, is_weight_content, is_weight_file, local_base

COMPARED = re.compile(r"\.(onnx|onnx[._]data(_\d+)?|h5|hdf5|msgpack)$", re.I)
# Without its filter in the configuration, git-lfs downloads files but leaves the pointers.
FILTER = {"filter.lfs.clean": "git-lfs clean -- %f", "filter.lfs.process": "git-lfs filter-process"}


def fetch(models: Sequence[str], *data: str | None) -> None:
    """Optimiser states and other large files stay where they are. The scan reports what fails."""
    folders = [Path(m).parent if os.path.isfile(m) else Path(m) for m in models]
    folders += filter(None, list(map(local_base, folders)))
    wanted = [file for folder in folders for file in _pointers(folder) if _is_read(file)]
    wanted += [Path(place) for place in data if place and any(_pointers(Path(place)))]
    for path in dict.fromkeys(path.resolve() for path in wanted):
        try:
            _pull(path)
        except GitError as error:
            annotate(
                "warning",
                f"{os.path.relpath(path)} is in Git LFS and could not be fetched ({error}). "
                "Set `lfs: true` on actions/checkout, and check the repository's LFS quota.",
            )


def _is_read(file: Path) -> bool:
    is_weights = is_weight_file(file) or is_weight_content(file)
    if FOREIGN.search(file.as_posix()):
        is_weights = bool(COMPARED.search(file.name))
    return is_weights or bool(SETTINGS.fullmatch(file.name))


def _pointers(place: Path) -> Iterator[Path]:
    for file in place.rglob("*") if os.path.isdir(place) else [place]:
        if ".git" not in file.parts and os.path.isfile(file) and file.stat().st_size < 1024:
            with file.open("rb") as content:
                if content.read(64).startswith(LFS_POINTER):
                    yield file


def _pull(path: Path) -> None:
    """In the repository that holds `path`, which may be a submodule."""
    folder = str(path if path.is_dir() else path.parent)
    top = Path(git("rev-parse", "--show-toplevel", cwd=folder).rstrip("\n"))
    # git-lfs takes a list of patterns, so a name's special characters become wildcards.
    pattern = re.sub(r"[^\w./-]", "?", path.relative_to(top).as_posix())
    include = "--include=" + ("*" if path == top else f"/{pattern}")
    git("lfs", "pull", include, "--exclude=", config=FILTER | credentials(str(top)), cwd=str(top))
