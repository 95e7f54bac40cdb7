"""A model's files in one folder, and where they came from."""

import posixpath
from dataclasses import dataclass, field
from pathlib import Path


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

    def in_repo(self, name: str) -> str:
        return posixpath.join(self.subfolder, name)
