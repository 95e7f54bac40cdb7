"""Reads parts of a file on the Hub without downloading it."""

import io
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import IO, Any

from huggingface_hub import HfApi, HfFileSystem

Explain = Callable[[], AbstractContextManager[None]]


@contextmanager
def open_remote(
    api: HfApi, address: str, size: int, explain: Explain, buffer: int
) -> Iterator[IO[bytes]]:
    """`address` is as HfFileSystem takes it. Each request asks for `buffer` bytes or more."""
    with explain():
        remote = HfFileSystem(token=api.token).open(address, cache_type="none", size=size)
    with remote:
        yield io.BufferedReader(_Explained(remote, explain), buffer)


class _Explained(io.RawIOBase):
    """Names the Hub's refusals before a parser can take them for damage in the file."""

    def __init__(self, file: Any, explain: Explain) -> None:
        self._file, self._explain = file, explain
        self.seek, self.tell = file.seek, file.tell  # type: ignore[method-assign]

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        with self._explain():
            return int(self._file.readinto(buffer))
