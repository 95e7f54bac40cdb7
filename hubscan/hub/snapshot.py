"""One commit of a Hub repo in the local cache, filled with only the files asked for."""

import logging
import re
import uuid
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from huggingface_hub import HfApi, constants, errors, get_cached_repo_tree
from huggingface_hub.file_download import repo_folder_name
from tqdm import tqdm

from hubscan import progress
from hubscan.errors import HubError
from hubscan.hub.changes import read_tree
from hubscan.hub.client import TIMEOUT_SECONDS, Unreachable, explained, patiently

COMMIT = re.compile(r"[0-9a-f]{40}|[0-9a-f]{64}")

# Listing a repo without downloading any of it is no mistake here.
logging.getLogger("huggingface_hub._snapshot_download").addFilter(
    lambda record: record.getMessage() != "No files matched ignore_patterns='*'."
)


class _Silent(tqdm):
    def __init__(self, *args: Any, **options: Any) -> None:
        options.pop("name", None)
        super().__init__(*args, **options | {"disable": True})


@dataclass(frozen=True)
class Snapshot:
    api: HfApi
    repo_id: str
    commit: str
    sizes: dict[str, int]
    notes: tuple[str, ...] = ()

    @property
    def folder(self) -> Path:
        return _storage(self.repo_id) / "snapshots" / self.commit

    def fetch(self, names: Iterable[str]) -> None:
        """Downloads those of `names` that the repo has and the cache lacks, or has cut short."""
        wanted = [n for n in dict.fromkeys(names) if n in self.sizes and not self._cached(n)]
        if not wanted:
            return
        if constants.is_offline_mode():
            raise HubError(
                f"The cached copy of {self.repo_id} is incomplete: {wanted[0]} is missing or cut "
                "short. Unset HF_HUB_OFFLINE to download it."
            )
        total = sum(self.sizes[name] for name in wanted)
        with explained(self.api, self.repo_id), progress.task("Downloading", total) as advance:

            class Forwarding(_Silent):
                def update(self, n: float | None = 1) -> None:
                    advance(int(n or 0))

            for name in wanted:
                self.api.hf_hub_download(
                    self.repo_id,
                    name,
                    revision=self.commit,
                    force_download=(self.folder / name).exists(),
                    tqdm_class=Forwarding,
                )

    def large_file_hashes(self) -> dict[str, str]:
        """The SHA-256 of each file in large-file storage. Offline, none is known."""
        if constants.is_offline_mode():
            return {}
        with explained(self.api, self.repo_id):
            tree = read_tree(self.api, self.repo_id, self.commit)
        return {name: file.lfs.sha256 for name, file in tree.items() if file.lfs}

    def _cached(self, name: str) -> bool:
        path = self.folder / name
        return path.is_file() and path.stat().st_size == self.sizes[name]


def head(api: HfApi, repo_id: str, revision: str | None) -> str:
    """The commit that `revision` is at now. Unlike the client, never falls back on the cache."""
    with explained(api, repo_id, revision):
        info = patiently(
            lambda: api.model_info(
                repo_id, revision=revision or "main", expand=["sha"], timeout=TIMEOUT_SECONDS
            )
        )
    if not COMMIT.fullmatch(info.sha or ""):
        raise HubError(f"The server named no commit for {repo_id}. Check HF_ENDPOINT.")
    return str(info.sha)


def pin(api: HfApi, repo_id: str, revision: str | None) -> Snapshot:
    """A full commit hash that is already cached needs no request."""
    revision = revision or "main"
    ref = _storage(repo_id) / "refs" / revision
    if constants.is_offline_mode():
        return _offline(api, repo_id, revision, ref)
    try:
        commit = revision if COMMIT.fullmatch(revision) else head(api, repo_id, revision)
    except Unreachable as error:
        if not ref.is_file():
            raise
        raise Unreachable(
            f"{error} The cached copy may be stale; to scan it anyway, set HF_HUB_OFFLINE=1."
        ) from None
    sizes = _cached_sizes(repo_id, commit) or _listed_sizes(api, repo_id, commit)
    if commit != revision:
        with suppress(OSError):  # a read-only cache only loses the offline look-up
            ref.parent.mkdir(parents=True, exist_ok=True)
            draft = ref.with_name(f"{ref.name}.{uuid.uuid4().hex}.tmp")
            draft.write_text(commit)
            draft.replace(ref)
    return Snapshot(api, repo_id, commit, sizes)


def _storage(repo_id: str) -> Path:
    cache = Path(constants.HF_HUB_CACHE).expanduser().resolve()
    return cache / repo_folder_name(repo_id=repo_id, repo_type="model")


def _cached_sizes(repo_id: str, commit: str) -> dict[str, int]:
    try:
        return {file.path: file.size for file in get_cached_repo_tree(repo_id, revision=commit)}
    except errors.CachedRepoTreeNotFoundError:
        return {}


def _listed_sizes(api: HfApi, repo_id: str, commit: str) -> dict[str, int]:
    with explained(api, repo_id, commit):
        # This stores the list of files, which an offline scan needs to know that it has them all.
        api.snapshot_download(repo_id, revision=commit, ignore_patterns="*", tqdm_class=_Silent)
        if sizes := _cached_sizes(repo_id, commit):
            return sizes
        # It hides a failed listing if any part of the snapshot is cached.
        return {name: file.size for name, file in read_tree(api, repo_id, commit).items()}


def _offline(api: HfApi, repo_id: str, revision: str, ref: Path) -> Snapshot:
    commit = ref.read_text(errors="replace").strip() if ref.is_file() else revision
    folder = _storage(repo_id) / "snapshots" / commit
    if not (COMMIT.fullmatch(commit) and folder.is_dir()):
        raise HubError(
            f"There is no folder {repo_id}, and its revision {revision!r} is not in the Hub cache. "
            "Check the name, or unset HF_HUB_OFFLINE to download it."
        )
    notes = []
    if commit != revision:
        notes.append(f"Offline: this is the cached commit of {revision}, which may have moved on.")
    if not (sizes := _cached_sizes(repo_id, commit)):
        cached = (path for path in folder.rglob("*") if path.is_file())
        sizes = {path.relative_to(folder).as_posix(): path.stat().st_size for path in cached}
        notes.append("Offline: only the cached files were seen; the repo may hold other weights.")
    return Snapshot(api, repo_id, commit, sizes, tuple(notes))
