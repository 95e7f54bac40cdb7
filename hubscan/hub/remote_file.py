"""Reads parts of a file on the Hub without downloading it.

The client's own file system keeps nothing of what it reads, and refuses ids without an owner.
"""

import hashlib
import io
import uuid
from bisect import bisect_right, insort
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import IO, Any

from huggingface_hub import errors, hf_hub_url, utils

from hubscan.errors import HubError
from hubscan.hub.cache import CachedRepo, is_offline
from hubscan.hub.client import TIMEOUT_SECONDS, patiently

Explain = Callable[[], AbstractContextManager[None]]


def open_remote(
    repo: CachedRepo,
    commit: str,
    name: str,
    size: int,
    explain: Explain,
    buffer: int,
    *,
    keep: bool = False,
) -> IO[bytes]:
    """Each request asks for `buffer` bytes or more. With `keep`, the parts go into the cache.

    Refusals are explained at once, before a parser can take them for damage in the file.
    """
    url = hf_hub_url(repo.repo_id, name, repo_type=repo.repo_type, revision=commit)

    def ask(start: int, end: int) -> bytes:
        headers = {"Range": f"bytes={start}-{end - 1}", "Accept-Encoding": "identity"}
        headers |= repo.api._build_hf_headers()
        response = utils.get_session().get(url, headers=headers, timeout=TIMEOUT_SECONDS)
        utils.hf_raise_for_status(response)
        return bytes(response.content)

    def fetch(start: int, end: int) -> bytes:
        with explain():
            if is_offline():
                raise errors.OfflineModeIsEnabled
            content = patiently(lambda: ask(start, end))
        if len(content) != end - start:
            raise HubError(
                f"The server did not send the part of {name} that was asked for. Check "
                f"HF_ENDPOINT, or download {repo.repo_id} and give its folder."
            )
        return content

    folder = repo.storage / "hubscan" / commit / hashlib.sha256(name.encode()).hexdigest()[:32]
    return io.BufferedReader(_Parts(size, folder if keep else None, fetch), buffer)


class _Parts(io.RawIOBase):
    """Each part is kept in `folder` under its offset. `fetch` gives the bytes of a range."""

    def __init__(self, size: int, folder: Path | None, fetch: Callable[[int, int], bytes]) -> None:
        self._size, self._folder, self._fetch, self._at = size, folder, fetch, 0
        kept = folder.glob("*") if folder else ()
        self._starts = sorted(int(part.name) for part in kept if part.name.isdecimal())

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if (target := (0, self._at, self._size)[whence] + offset) < 0:
            raise OSError("The file is shorter than its format allows.")
        self._at = target
        return target

    def readinto(self, buffer: Any) -> int:
        """Stops where a part ends or the next begins, so that no byte is asked for twice."""
        end = min(self._at + len(buffer), self._size)
        if end <= self._at:
            return 0
        after = bisect_right(self._starts, self._at)
        if not (content := self._kept(self._starts[after - 1], end) if after else b""):
            content = self._fetch(self._at, min([end, *self._starts[after : after + 1]]))
            self._keep(content)
        buffer[: len(content)] = content
        self._at += len(content)
        return len(content)

    def _kept(self, start: int, end: int) -> bytes:
        if self._folder:
            with suppress(OSError), (self._folder / str(start)).open("rb") as part:
                part.seek(self._at - start)
                return part.read(end - self._at)
        return b""

    def _keep(self, content: bytes) -> None:
        """A part appears whole or not at all. A full or read-only cache only loses the reuse."""
        if not self._folder:
            return
        draft = self._folder / f"{uuid.uuid4().hex}.tmp"
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(content)
            draft.replace(self._folder / str(self._at))
            insort(self._starts, self._at)
        except OSError:
            with suppress(OSError):
                draft.unlink()
