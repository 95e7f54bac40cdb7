"""One commit of a model repo in the local cache, filled with only the files asked for."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from huggingface_hub import HfApi

from hubscan import progress
from hubscan.errors import HubError
from hubscan.hub.cache import COMMIT, CachedRepo, is_offline
from hubscan.hub.changes import read_tree
from hubscan.hub.client import TIMEOUT_SECONDS, Unavailable, Unreachable, explained, patiently
from hubscan.hub.formats import Format, format_of
from hubscan.hub.remote_file import open_remote


@dataclass(frozen=True)
class Snapshot:
    api: HfApi
    repo_id: str
    commit: str
    sizes: dict[str, int]
    notes: tuple[str, ...] = ()

    @property
    def folder(self) -> Path:
        return CachedRepo(self.api, self.repo_id).folder(self.commit)

    def fetch(self, names: Iterable[str]) -> None:
        """Downloads those of `names` that the repo has and the cache lacks, or has cut short."""
        wanted = [n for n in dict.fromkeys(names) if n in self.sizes and not self._cached(n)]
        if not wanted:
            return
        if is_offline():
            raise Unavailable(
                f"The cached copy of {self.repo_id} is incomplete: {wanted[0]} is missing or cut "
                "short. Unset HF_HUB_OFFLINE to download it."
            )
        total = sum(self.sizes[name] for name in wanted)
        with explained(self.api, self.repo_id), progress.task("Downloading", total) as advance:
            for name in wanted:
                CachedRepo(self.api, self.repo_id).download(self.commit, name, advance)

    def is_out_of_reach(self, name: str) -> bool:
        return is_offline() and name in self.sizes and not self._cached(name)

    def formats(self, names: Iterable[str]) -> dict[str, Format]:
        """Asks once for each file's start, or little more. Offline, uncached ones are left out."""
        repo, names = CachedRepo(self.api, self.repo_id), list(names)
        known = repo.known_formats(self.commit)
        explain = partial(explained, self.api, self.repo_id)
        for name in (new := [name for name in names if name not in known]):
            if self._cached(name):
                with (self.folder / name).open("rb") as file:
                    known[name] = format_of(file)
            elif not is_offline():
                size = self.sizes[name]
                with open_remote(repo, self.commit, name, size, explain, 2**18) as remote:
                    known[name] = format_of(remote)
        if new:
            repo.remember_formats(self.commit, known)
        return {name: known[name] for name in names if name in known}

    def large_file_hashes(self) -> dict[str, str]:
        """The SHA-256 of each file in large-file storage. Offline, none is known."""
        if is_offline():
            return {}
        with explained(self.api, self.repo_id):
            tree = patiently(lambda: read_tree(self.api, self.repo_id, self.commit))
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
    revision, repo = revision or "main", CachedRepo(api, repo_id)
    if is_offline():
        return _offline(repo, revision)
    try:
        commit = revision if COMMIT.fullmatch(revision) else head(api, repo_id, revision)
    except Unreachable as error:
        if not repo.known_commit(revision):
            raise
        raise Unreachable(
            f"{error} The cached copy may be stale; to scan it anyway, set HF_HUB_OFFLINE=1."
        ) from None
    with explained(api, repo_id, commit):
        sizes = repo.sizes(commit)
    repo.remember(revision, commit)
    return Snapshot(api, repo_id, commit, sizes)


def in_cache(api: HfApi, repo_id: str, revision: str | None) -> Snapshot:
    """Makes no request, and knows only the files that are cached whole."""
    found = _offline(CachedRepo(api, repo_id), revision or "main")
    return replace(found, sizes={n: size for n, size in found.sizes.items() if found._cached(n)})


def _offline(repo: CachedRepo, revision: str) -> Snapshot:
    commit = repo.known_commit(revision)
    if not (commit and (folder := repo.folder(commit)).is_dir()):
        raise Unavailable(
            f"There is no folder {repo.repo_id}, and its revision {revision!r} is not in the Hub "
            "cache. Check the name, or unset HF_HUB_OFFLINE to download it."
        )
    notes = []
    if commit != revision:
        notes.append(f"Offline: this is the cached commit of {revision}, which may have moved on.")
    if not (sizes := repo.known_sizes(commit)):
        cached = (path for path in folder.rglob("*") if path.is_file())
        sizes = {path.relative_to(folder).as_posix(): path.stat().st_size for path in cached}
        notes.append("Offline: only the cached files were seen; the repo may hold other weights.")
    return Snapshot(repo.api, repo.repo_id, commit, sizes, tuple(notes))
