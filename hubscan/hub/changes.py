"""What a commit has to add and delete to bring a revision to a wanted state."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

from huggingface_hub.hf_api import HfApi, RepoFile

from hubscan.hub.weights import sha256

Content = bytes | Path
Tree = dict[str, RepoFile]


@dataclass(frozen=True)
class Changes:
    added: dict[str, Content]
    replaced: dict[str, Content]
    deleted: tuple[str, ...]

    def __bool__(self) -> bool:
        return bool(self.added or self.replaced or self.deleted)


def read_tree(api: HfApi, repo_id: str, commit: str) -> Tree:
    entries = api.list_repo_tree(repo_id, revision=commit, recursive=True)
    return {entry.path: entry for entry in entries if isinstance(entry, RepoFile)}


def changes(tree: Tree, files: Mapping[str, Content], obsolete: Callable[[str], bool]) -> Changes:
    return Changes(
        {name: content for name, content in files.items() if name not in tree},
        {n: content for n, content in files.items() if n in tree and not _holds(tree[n], content)},
        tuple(name for name in tree if name not in files and obsolete(name)),
    )


def _holds(stored: RepoFile, content: Content) -> bool:
    """The Hub knows large files by their SHA-256 and the others by their git hash."""
    if stored.lfs and isinstance(content, Path):
        return stored.lfs.sha256 == sha256(content)
    data = content.read_bytes() if isinstance(content, Path) else content
    if stored.lfs:
        return stored.lfs.sha256 == hashlib.sha256(data).hexdigest()
    blob = b"blob %d\0%b" % (len(data), data)
    algorithm = "sha1" if len(stored.blob_id) == 40 else "sha256"
    return stored.blob_id == hashlib.new(algorithm, blob, usedforsecurity=False).hexdigest()
