"""One repo in the Hub client's cache: its refs, its lists of files, and downloads into it."""

import json
import re
import uuid
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from huggingface_hub import HfApi, constants
from huggingface_hub.file_download import repo_folder_name
from huggingface_hub.hf_api import RepoFile

from hubscan import progress
from hubscan.hub import compat
from hubscan.hub.client import PASSING, SERVER_ERRORS, patiently

COMMIT = re.compile(r"[0-9a-f]{40}|[0-9a-f]{64}")


def is_offline() -> bool:
    return constants.HF_HUB_OFFLINE


@dataclass(frozen=True)
class CachedRepo:
    """`repo_type` is model or dataset. The client's errors are left for `client.explained`."""

    api: HfApi
    repo_id: str
    repo_type: str = "model"

    @property
    def storage(self) -> Path:
        cache = Path(constants.HF_HUB_CACHE).expanduser().resolve()
        return cache / repo_folder_name(repo_id=self.repo_id, repo_type=self.repo_type)

    def folder(self, commit: str) -> Path:
        return self.storage / "snapshots" / commit

    def known_commit(self, revision: str) -> str | None:
        """Where `revision` was when it was last seen."""
        ref = self.storage / "refs" / revision
        commit = ref.read_text(errors="replace").strip() if ref.is_file() else revision
        return commit if COMMIT.fullmatch(commit) else None

    def remember(self, revision: str, commit: str) -> None:
        if revision != commit:
            _store(self.storage / "refs" / revision, commit)

    def known_sizes(self, commit: str) -> dict[str, int]:
        """Every file of the commit with its size, or nothing if it has not been listed yet."""
        with suppress(OSError, ValueError, TypeError, AttributeError):
            return {n: int(size) for n, size in json.loads(self._list(commit).read_bytes()).items()}
        return compat.listed_by_client(self.repo_id, self.repo_type, commit)

    def sizes(self, commit: str) -> dict[str, int]:
        """The list is kept: an offline scan needs it to know that it has all the files."""
        if sizes := self.known_sizes(commit):
            return sizes
        tree = partial(self.api.list_repo_tree, self.repo_id, repo_type=self.repo_type)
        entries = patiently(lambda: list(tree(revision=commit, recursive=True)))
        sizes = {entry.path: entry.size for entry in entries if isinstance(entry, RepoFile)}
        # The client takes a repo's folder without snapshots for a damaged one.
        with suppress(OSError):
            self.folder(commit).mkdir(parents=True, exist_ok=True)
        _store(self._list(commit), json.dumps(sizes))
        return sizes

    def known_formats(self, commit: str) -> dict[str, Any]:
        """What earlier scans found the commit's files to be."""
        with suppress(OSError, ValueError, TypeError):
            return dict(json.loads(self._list(commit).with_suffix(".formats").read_bytes()))
        return {}

    def remember_formats(self, commit: str, formats: dict[str, Any]) -> None:
        _store(self._list(commit).with_suffix(".formats"), json.dumps(formats))

    def download(self, commit: str, name: str, advance: progress.Advance = lambda _: None) -> Path:
        """Replaces a copy that is there already. `advance` counts the bytes."""
        path = self.folder(commit) / name
        fetch = partial(
            self.api.hf_hub_download,
            self.repo_id,
            name,
            repo_type=self.repo_type,
            revision=commit,
            force_download=path.exists(),
        )
        statuses = SERVER_ERRORS if compat.WAITS_OUT_RATE_LIMITS else PASSING
        if compat.TAKES_A_BAR:
            patiently(partial(fetch, tqdm_class=compat.bar(advance)), statuses)
            return path
        with compat.hidden_bars():
            patiently(fetch, statuses)
        advance(path.stat().st_size)
        return path

    def _list(self, commit: str) -> Path:
        return self.storage / "hubscan" / f"{commit}.json"


def _store(path: Path, text: str) -> None:
    with suppress(OSError):  # a read-only cache only loses the offline look-up
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_name(f"{path.name}.{uuid.uuid4().hex}.tmp")
        draft.write_text(text)
        draft.replace(path)
