"""One commit of a dataset repo on the Hub.

Only the Hub client is used. `datasets` would also call a download counter and a conversion
service, neither of which follows HF_ENDPOINT.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO

from huggingface_hub import errors

from hubscan import progress
from hubscan.data.decode import MAX_FILE_BYTES, TOO_LARGE, Item, Unreadable
from hubscan.data.trees.folder import Folder
from hubscan.data.trees.tree import Tree, is_visible
from hubscan.errors import HubError
from hubscan.hub.cache import COMMIT, CachedRepo, is_offline
from hubscan.hub.client import TIMEOUT_SECONDS, Unavailable, connect, explained, patiently
from hubscan.hub.remote_file import open_remote

DOWNLOAD_BYTES = 2**30
"""A split up to this size goes into the cache whole. Of a larger one, parts are read."""
PARQUET_SHARE = 8
"""Parquet is made for reading in parts, so its limit is this many times lower."""


class Repo(Tree):
    def __init__(self, repo_id: str, revision: str | None, token: str | None) -> None:
        self.origin, self.api = repo_id, connect(token)
        self._cache = CachedRepo(self.api, repo_id, "dataset")
        self._explained = partial(explained, self.api, f"The dataset {repo_id}", revision)
        self.notes: tuple[str, ...] = ()
        with self._explained():
            if is_offline():
                self.commit = self._cached_commit(revision or "main")
                self.notes = ("Offline: the images come from the cached commit of the dataset.",)
            else:
                self.commit = self._current_commit(revision or "main")
            self._sizes = self._cache.known_sizes(self.commit) or self._listed_sizes()
        self.paths = sorted(filter(is_visible, self._sizes))

    @contextmanager
    def open(self, path: str, *, whole: bool = True) -> Iterator[IO[bytes]]:
        if whole or self._is_cached(path):
            if not self._is_cached(path):
                with progress.task(f"Downloading {path}", self._sizes[path]) as advance:
                    self._download(path, advance)
            with (self._snapshot / path).open("rb") as file:
                yield file
        else:
            at = self._cache, self.commit, path, self._sizes[path]
            with open_remote(*at, self._explained, 2**12, keep=True) as part:
                yield part

    def item(self, path: str) -> Item:
        if self._sizes[path] > MAX_FILE_BYTES:
            return Unreadable(TOO_LARGE)
        return self._snapshot / path if self._is_cached(path) else partial(self._download, path)

    def size(self, paths: Sequence[str]) -> int:
        return sum(self._sizes[path] for path in paths)

    def is_costly(self, paths: Sequence[str]) -> bool:
        share = PARQUET_SHARE if paths[0].lower().endswith(".parquet") else 1
        return self.size(paths) * share > DOWNLOAD_BYTES

    @property
    def _snapshot(self) -> Path:
        return self._cache.folder(self.commit)

    def _is_cached(self, path: str) -> bool:
        file = self._snapshot / path
        return file.is_file() and file.stat().st_size == self._sizes[path]

    def _current_commit(self, revision: str) -> str:
        ask = partial(self.api.dataset_info, self.origin, revision=revision, expand=["sha"])
        commit = patiently(partial(ask, timeout=TIMEOUT_SECONDS)).sha or ""
        if not COMMIT.fullmatch(commit):
            raise HubError(f"The server named no commit for {self.origin}. Check HF_ENDPOINT.")
        self._cache.remember(revision, commit)
        return commit

    def _cached_commit(self, revision: str) -> str:
        commit = self._cache.known_commit(revision)
        if not (commit and self._cache.folder(commit).is_dir()):
            raise Unavailable(
                f"There is no folder {self.origin}, and no dataset of that name in the Hub cache. "
                "Check the name, or unset HF_HUB_OFFLINE to download it."
            )
        return commit

    def _listed_sizes(self) -> dict[str, int]:
        if is_offline():
            paths = Folder(self._snapshot, self.origin).paths
            return {path: (self._snapshot / path).stat().st_size for path in paths}
        return self._cache.sizes(self.commit)

    def _download(self, path: str, advance: progress.Advance = lambda _: None) -> Path:
        with self._explained():
            if is_offline():
                raise errors.OfflineModeIsEnabled
            return self._cache.download(self.commit, path, advance)
