"""A folder on this disk."""

import os
import posixpath
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import IO

from hubscan.data.decode import Item, looks_like_image
from hubscan.data.trees.tree import Tree, is_visible
from hubscan.errors import DataError


class Folder(Tree):
    def __init__(self, root: Path, origin: str) -> None:
        self.root, self.origin = root, origin

    @cached_property
    def paths(self) -> list[str]:  # type: ignore[override]
        return sorted(self._walk("", frozenset()))

    @contextmanager
    def open(self, path: str, *, whole: bool = True) -> Iterator[IO[bytes]]:
        if not (self.root / path).is_file():
            raise DataError(f"{self.root / path} is a broken link or no ordinary file. Replace it.")
        try:
            file = (self.root / path).open("rb")
        except OSError as error:
            raise _unreadable(self.root / path, error) from None
        with file:
            yield file

    def item(self, path: str) -> Item:
        return self.root / path

    def size(self, paths: Sequence[str]) -> int:
        return sum(file.stat().st_size for path in paths if (file := self.root / path).is_file())

    def check_listed(self, path: str, table: str) -> None:
        """In the Hub cache every file, the table too, is a link into one other folder."""
        target = Path(os.path.realpath(self.root / path))
        home = os.path.realpath(self.root / posixpath.dirname(table))
        blobs = Path(os.path.realpath(self.root / table)).parent
        if not (target.is_relative_to(home) or (blobs.name == "blobs" and target.parent == blobs)):
            raise DataError(
                f"{table} names {path}, a link that leads outside its folder. Copy the image in."
            )

    def is_bare_image(self, path: str) -> bool:
        return (self.root / path).is_file() and looks_like_image(self.root / path)

    def relative(self, absolute: str) -> str | None:
        for root in (os.path.abspath(self.root), os.path.realpath(self.root)):
            if Path(absolute).is_relative_to(root):
                return Path(absolute).relative_to(root).as_posix()
        return None

    def _walk(self, prefix: str, above: frozenset[str]) -> Iterator[str]:
        """Follows links to folders, except those that lead back up."""
        folder = self.root / prefix
        real = os.path.realpath(folder)
        if any(Path(seen).is_relative_to(real) for seen in above):
            return
        try:
            with os.scandir(folder) as entries:
                names = [(entry.name, _is_folder(entry)) for entry in entries]
        except OSError as error:
            raise _unreadable(folder, error) from None
        for name, is_folder in names:
            if is_visible(name):
                path = prefix + name
                yield from self._walk(path + "/", above | {real}) if is_folder else [path]


def _is_folder(entry: os.DirEntry[str]) -> bool:
    return os.path.isdir(entry) if entry.is_symlink() else entry.is_dir()


def _unreadable(path: Path, error: OSError) -> DataError:
    return DataError(f"{path} cannot be read ({error.strerror}). Check its permissions.")
