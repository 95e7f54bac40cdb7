"""A model's files in one folder, and where they came from."""

import hashlib
import os
import posixpath
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

from hubscan.errors import ModelError
from hubscan.hub.formats import Format

FOLDERS_ABOVE = 2


class Changed(ModelError):
    """A file is no longer the one that was read, so no result holds for it."""


def sha256(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise ModelError(f"{path} cannot be read ({error.strerror}). Restore it.") from None


@dataclass(frozen=True)
class ModelSource:
    """`files` are all the paths below `folder`, whether they were downloaded or not."""

    name: str
    folder: Path
    weights_file: str | None = None
    repo_id: str | None = None
    revision: str | None = None
    commit: str | None = None
    card_datasets: tuple[str, ...] = ()
    files: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    subfolder: str = field(default="", kw_only=True)
    formats: Mapping[str, Format] = field(default_factory=dict, kw_only=True, hash=False)
    """What the files are by their content, where their names leave a doubt."""
    adapter_base: "ModelSource | None" = field(default=None, kw_only=True)
    pinned: dict[str, str] = field(default_factory=dict, kw_only=True, compare=False, repr=False)
    """The SHA-256 of each file as it was first read. Copies of a source share it."""

    def read(self, name: str) -> bytes:
        """All that a scan loads comes from here, so its hashes are those of what it loaded."""
        content = (self.folder / name).read_bytes()
        self._pin(name, hashlib.sha256(content).hexdigest())
        return content

    def sha256(self, name: str) -> str:
        """Of the bytes that `read` gave, or will give."""
        if name not in self.pinned:
            self._pin(name, sha256(self.folder / name))
        return self.pinned[name]

    def _pin(self, name: str, digest: str) -> None:
        if self.pinned.setdefault(name, digest) != digest:
            raise Changed(
                f"{self.folder / name} changed during the scan. Rerun once nothing writes to it."
            )

    def in_repo(self, name: str) -> str:
        return posixpath.join(self.subfolder, name)

    def folders_over(self, path: str, *, above: bool = True) -> list[str]:
        """From the file's own folder upwards. Those `above` the model's begin with two dots."""
        depth = len(PurePosixPath(self.subfolder).parts) if self.repo_id else FOLDERS_ABOVE
        outer = ["/".join([".."] * (up + 1)) for up in range(min(depth, FOLDERS_ABOVE) * above)]
        return [*map(str, PurePosixPath(path).parents), *outer]

    def nearest(self, path: str, *names: str, above: bool = True) -> Path | None:
        """The first folder over `path` that holds one of `names`. Checkpoints share settings."""
        for place in self.folders_over(path, above=above):
            if any(os.path.isfile(self.folder / place / name) for name in names):
                return self.folder / place
        return None
