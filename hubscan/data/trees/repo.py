"""One commit of a dataset repo on the Hub.

Only the Hub client is used. `datasets` would also call a download counter and a conversion
service, neither of which follows HF_ENDPOINT.
"""

import io
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO, Any

from huggingface_hub import HfFileSystem, RepoFile, constants, errors, get_cached_repo_tree
from huggingface_hub.file_download import repo_folder_name
from huggingface_hub.utils import tqdm

from hubscan import progress
from hubscan.data.decode import MAX_FILE_BYTES, TOO_LARGE, Item, Unreadable
from hubscan.data.trees.folder import Folder
from hubscan.data.trees.tree import Tree, is_visible
from hubscan.errors import HubError
from hubscan.hub.client import TIMEOUT_SECONDS, connect, explained, patiently
from hubscan.hub.snapshot import COMMIT

DOWNLOAD_BYTES = 2**30
"""A split up to this size goes into the cache whole. Of a larger one, parts are read."""


class Repo(Tree):
    def __init__(self, repo_id: str, revision: str | None, token: str | None) -> None:
        self.origin, self.api = repo_id, connect(token)
        self._explained = partial(explained, self.api, f"The dataset {repo_id}", revision)
        self.notes: tuple[str, ...] = ()
        with self._explained():
            if constants.is_offline_mode():
                self.commit = self._cached_commit(revision or "main")
                self.notes = ("Offline: the images come from the cached commit of the dataset.",)
            else:
                self.commit = self._current_commit(revision or "main")
            self._sizes = self._cached_sizes() or self._listed_sizes()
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
            with self._explained():
                remote = HfFileSystem(token=self.api.token).open(
                    f"datasets/{self.origin}@{self.commit}/{path}",
                    cache_type="none",
                    size=self._sizes[path],
                )
            with remote:
                yield io.BufferedReader(_Explained(remote, self._explained), 2**12)

    def item(self, path: str) -> Item:
        if self._sizes[path] > MAX_FILE_BYTES:
            return Unreadable(TOO_LARGE)
        return self._snapshot / path if self._is_cached(path) else partial(self._download, path)

    def is_costly(self, paths: Sequence[str]) -> bool:
        return sum(self._sizes[path] for path in paths) > DOWNLOAD_BYTES

    @property
    def _storage(self) -> Path:
        name = repo_folder_name(repo_id=self.origin, repo_type="dataset")
        return Path(constants.HF_HUB_CACHE).expanduser() / name

    @property
    def _snapshot(self) -> Path:
        return self._storage / "snapshots" / self.commit

    def _is_cached(self, path: str) -> bool:
        file = self._snapshot / path
        return file.is_file() and file.stat().st_size == self._sizes[path]

    def _current_commit(self, revision: str) -> str:
        ask = partial(self.api.dataset_info, self.origin, revision=revision, expand=["sha"])
        commit = patiently(partial(ask, timeout=TIMEOUT_SECONDS)).sha or ""
        if not COMMIT.fullmatch(commit):
            raise HubError(f"The server named no commit for {self.origin}. Check HF_ENDPOINT.")
        if commit != revision:
            with suppress(OSError):  # a read-only cache only loses the offline look-up
                ref = self._storage / "refs" / revision
                ref.parent.mkdir(parents=True, exist_ok=True)
                ref.write_text(commit)
        return commit

    def _cached_commit(self, revision: str) -> str:
        ref = self._storage / "refs" / revision
        commit = ref.read_text().strip() if ref.is_file() else revision
        if not (self._storage / "snapshots" / commit).is_dir():
            raise HubError(
                f"There is no folder {self.origin}, and no dataset of that name in the Hub cache. "
                "Check the name, or unset HF_HUB_OFFLINE to download it."
            )
        return commit

    def _cached_sizes(self) -> dict[str, int]:
        with suppress(errors.CachedRepoTreeNotFoundError):
            files = get_cached_repo_tree(self.origin, repo_type="dataset", revision=self.commit)
            return {file.path: file.size for file in files}
        return {}

    def _listed_sizes(self) -> dict[str, int]:
        if constants.is_offline_mode():
            paths = Folder(self._snapshot, self.origin).paths
            return {path: (self._snapshot / path).stat().st_size for path in paths}
        at: dict[str, Any] = {"repo_type": "dataset", "revision": self.commit}
        # This downloads nothing, but caches the list of files, so that offline runs sample alike.
        self.api.snapshot_download(self.origin, ignore_patterns="*", tqdm_class=_bar(), **at)
        if sizes := self._cached_sizes():
            return sizes
        tree = self.api.list_repo_tree(self.origin, recursive=True, **at)
        return {file.path: file.size for file in tree if isinstance(file, RepoFile)}

    def _download(self, path: str, advance: progress.Advance | None = None) -> Path:
        with self._explained():
            if constants.is_offline_mode():
                raise errors.OfflineModeIsEnabled
            self.api.hf_hub_download(
                self.origin,
                path,
                repo_type="dataset",
                revision=self.commit,
                force_download=(self._snapshot / path).exists(),
                tqdm_class=_bar(advance),
            )
        return self._snapshot / path


class _Explained(io.RawIOBase):
    """Names the Hub's refusals before a parser can take them for damage in the file."""

    def __init__(self, file: Any, explain: Callable[[], AbstractContextManager[None]]) -> None:
        self._file, self._explain = file, explain
        self.seek, self.tell = file.seek, file.tell  # type: ignore[method-assign]

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        with self._explain():
            return int(self._file.readinto(buffer))


def _bar(advance: progress.Advance | None = None) -> type[tqdm]:
    class Forwarding(tqdm):
        def __init__(self, *args: Any, **options: Any) -> None:
            super().__init__(*args, **options | {"disable": True})

        def update(self, n: float | None = 1) -> None:
            if advance is not None:
                advance(int(n or 0))

    return Forwarding
