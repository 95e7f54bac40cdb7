"""Carries public bases and images from one run to the next.

A fork's pull request can read the runner's cache, so only what the Hub shows to anybody goes in.
"""

import hashlib
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from huggingface_hub import HfApi, constants

from hubscan.action.runner import annotate, set_outputs
from hubscan.api.poison import BACKBONE
from hubscan.errors import HubError, UsageError
from hubscan.hub.address import HubAddress, locate
from hubscan.hub.cache import CachedRepo, is_offline
from hubscan.hub.client import TIMEOUT_SECONDS, explained
from hubscan.report.report import Report

MOST_BYTES = 2 * 2**30  # for each repo; GitHub keeps 10 GB in all


def unpack(folder: Path) -> None:
    """Adds what an earlier run has packed to the Hub client's cache."""
    try:
        for file in _files(folder):
            _place(file, Path(constants.HF_HUB_CACHE).expanduser() / file.relative_to(folder))
    except OSError as error:
        annotate("warning", f"The cached downloads cannot be used ({error.strerror}).")
    shutil.rmtree(folder, ignore_errors=True)


def pack(reports: Sequence[Report], folder: Path, prefix: str) -> None:
    """Sets the output `cache-key`, which stays the same while the files do."""
    anybody = HfApi(token=False)
    try:
        for kind, repo_id, revision in dict.fromkeys(_used(reports)):
            repo = CachedRepo(anybody, repo_id, kind)
            if commit := repo.known_commit(revision or "main"):
                for file in _public_files(repo, commit):
                    _place(file, folder / file.relative_to(repo.storage.parent))
    except OSError as error:
        annotate("warning", f"The downloads cannot be cached ({error.strerror}).")
        return
    if names := [file.relative_to(folder).as_posix() for file in _files(folder)]:
        set_outputs(cache_key=prefix + hashlib.sha256(repr(names).encode()).hexdigest()[:32])


def _used(reports: Sequence[Report]) -> Iterator[tuple[str, str, str | None]]:
    """The scanned models are left out: the next run is about others."""
    yield "model", BACKBONE, None
    for report in reports:
        for base in filter(None, (report.base, report.model.adapter_base)):
            with suppress(UsageError):
                if base.commit and isinstance(place := locate(base.name), HubAddress):
                    yield "model", place.repo_id, base.commit
        for images in filter(None, (report.data, report.training)):
            if images.commit:
                yield "dataset", images.origin, images.commit


def _public_files(repo: CachedRepo, commit: str) -> list[Path]:
    """Of that commit alone. Another may date from when the repo was private."""
    own = repo.storage / "hubscan"
    files = [*_files(repo.folder(commit)), *_files(own / commit), *own.glob(f"{commit}.*")]
    if is_offline() or not 0 < sum(file.stat().st_size for file in files) <= MOST_BYTES:
        return []
    try:
        with explained(repo.api, repo.repo_id):
            info = repo.api.repo_info(
                repo.repo_id, repo_type=repo.repo_type, revision=commit, timeout=TIMEOUT_SECONDS
            )
    except HubError:
        return []
    return files if info.private is False and getattr(info, "gated", None) is False else []


def _files(folder: Path) -> list[Path]:
    return sorted(filter(Path.is_file, folder.rglob("*")))


def _place(file: Path, target: Path) -> None:
    """A copy that is cut short is downloaded again, since its size tells."""
    if not os.path.lexists(target):
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(file, target)
