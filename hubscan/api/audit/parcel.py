"""Carries files to a machine that cannot see this disk."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from hubscan.errors import ModelError

CHUNK_BYTES = 32 * 2**20

Chunk = list[tuple[str, bytes]]
"""Pieces of files, each to be appended to the file of its name."""


@dataclass(frozen=True)
class Files:
    """Paths below `root`. Of the `blank` ones only the name travels. A scan opens `entry`."""

    root: Path
    names: tuple[str, ...]
    blank: tuple[str, ...] = ()
    entry: str = ""

    @property
    def top(self) -> str:
        """The folder keeps its name, which can tell the split of a dataset."""
        return Path(os.path.abspath(self.root)).name or "root"


def pack(files: Files) -> Iterator[Chunk]:
    """Holds one chunk in memory at a time, however large a file is."""
    if closed := [name for name in files.blank if os.path.isdir(files.root / name)]:
        raise ModelError(
            f"{closed[0]} cannot be read, or links to a folder above, so no node can scan it. "
            "Remove it, or audit without --ray."
        )
    chunk: Chunk = [(name, b"") for name in files.blank]
    room = CHUNK_BYTES
    for name in files.names:
        with (files.root / name).open("rb") as file:
            while True:
                chunk.append((name, piece := file.read(room)))
                if room := room - len(piece):
                    break
                yield chunk
                chunk, room = [], CHUNK_BYTES
    yield chunk


def unpack(chunks: Iterable[Chunk], root: Path) -> None:
    root.mkdir(parents=True)
    for chunk in chunks:
        for name, piece in chunk:
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            with (root / name).open("ab") as file:
                file.write(piece)
