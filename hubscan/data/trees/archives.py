"""Zip and tar archives, each seen as a folder of its own name. Nothing is extracted."""

import io
import posixpath
import re
import tarfile
import tempfile
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from typing import IO

from hubscan.data.decode import MAX_FILE_BYTES, TOO_LARGE, Item, Unreadable
from hubscan.data.store import no_room
from hubscan.data.trees.tree import Tree, is_visible, parsing
from hubscan.errors import DataError, HubscanError

TABLES = (".csv", ".tsv", ".txt", ".json", ".jsonl")
KEPT_BYTES = 64 * 2**20


class Zips(Tree):
    def __init__(self, outer: Tree, archives: Sequence[str], resources: ExitStack) -> None:
        self.origin = outer.origin
        self._members: dict[str, tuple[zipfile.ZipFile, zipfile.ZipInfo]] = {}
        whole = not outer.is_costly(archives)
        for path in archives:
            file = resources.enter_context(outer.open(path, whole=whole))
            with parsing(path, file):
                archive = resources.enter_context(zipfile.ZipFile(file))
            for member in archive.infolist():
                name = posixpath.normpath(member.filename.replace("\\", "/")).lstrip("/")
                if not member.is_dir() and is_visible(name):
                    self._members[f"{posixpath.splitext(path)[0]}/{name}"] = archive, member
        self.paths = sorted(self._members)

    @contextmanager
    def open(self, path: str, *, whole: bool = True) -> Iterator[IO[bytes]]:
        content = self._read(path)
        if isinstance(content, Unreadable):
            raise DataError(f"{path} in the archive is {content}. Unpack the archive first.")
        yield io.BytesIO(content)

    def item(self, path: str) -> Item:
        return partial(self._read, path)

    def size(self, paths: Sequence[str]) -> int:
        return sum(self._members[path][1].file_size for path in paths)

    def _read(self, path: str) -> bytes | Unreadable:
        archive, member = self._members[path]
        if member.file_size > MAX_FILE_BYTES:
            return Unreadable(TOO_LARGE)
        try:
            with archive.open(member) as file:
                return file.read(member.file_size + 1)
        except HubscanError:
            raise
        except Exception:
            return Unreadable("damaged or encrypted")


class Tars(Tree):
    """A compressed tar is unpacked again from its start at every step back, so reads go forward."""

    def __init__(self, outer: Tree, archives: Sequence[str], resources: ExitStack) -> None:
        self.origin = outer.origin
        self._members: dict[str, tuple[tarfile.TarFile, tarfile.TarInfo, int]] = {}
        self._tables: dict[str, bytes | Unreadable] = {}
        room = KEPT_BYTES
        for path in archives:
            file = resources.enter_context(outer.open(path))
            folder = re.sub(r"(?i)\.(tar|tgz|tar\.gz)$", "", path)
            with parsing(path, file):
                archive = resources.enter_context(tarfile.open(fileobj=file))  # noqa: SIM115
                for member in archive:
                    name = posixpath.normpath(member.name).lstrip("/")
                    if member.isfile() and is_visible(name):
                        name = f"{folder}/{name}"
                        self._members[name] = archive, member, len(self._members)
                        if name.lower().endswith(TABLES) and member.size <= room:
                            self._tables[name], room = self._read(name), room - member.size
        self.paths = sorted(self._members)

    @contextmanager
    def open(self, path: str, *, whole: bool = True) -> Iterator[IO[bytes]]:
        content = self._tables[path] if path in self._tables else self._read(path)
        if isinstance(content, Unreadable):
            raise DataError(f"{path} in the archive is {content}. Unpack the archive first.")
        yield io.BytesIO(content)

    def item(self, path: str) -> Item:
        return self._read(path)

    def items(self, paths: Sequence[str]) -> Iterator[Item]:
        """Images that come before their turn wait in a temporary file."""
        places = self.stored_order(paths)
        stored = iter(sorted(range(len(paths)), key=places.__getitem__))
        waiting: dict[int, tuple[int, int] | Unreadable] = {}
        try:
            with tempfile.TemporaryFile(prefix="hubscan-") as file:
                for turn, path in enumerate(paths):
                    while turn not in waiting and (early := next(stored)) != turn:
                        waiting[early] = _parked(self._read(paths[early]), file)
                    place = waiting.pop(turn, None)
                    if isinstance(place, tuple):
                        file.seek(place[0])
                        yield file.read(place[1])
                    else:
                        yield place or self._read(path)
        except OSError as error:
            raise no_room(error) from error

    def stored_order(self, paths: Sequence[str]) -> list[int]:
        return [self._members[path][2] for path in paths]

    def size(self, paths: Sequence[str]) -> int:
        return sum(self._members[path][1].size for path in paths)

    def _read(self, path: str) -> bytes | Unreadable:
        archive, member, _ = self._members[path]
        if member.size > MAX_FILE_BYTES:
            return Unreadable(TOO_LARGE)
        with parsing(path):
            file = archive.extractfile(member)
            return file.read() if file else b""


def _parked(content: bytes | Unreadable, file: IO[bytes]) -> tuple[int, int] | Unreadable:
    if isinstance(content, Unreadable):
        return content
    return file.seek(0, io.SEEK_END), file.write(content)


class WithTables(Tree):
    """Archives together with the tables that lie beside them."""

    def __init__(self, inside: Tree, outer: Tree) -> None:
        self.origin, self._inside, self._outer = outer.origin, inside, outer
        self.outside = {p for p in outer.paths if p.lower().endswith(TABLES)} - set(inside.paths)
        self.paths = sorted([*inside.paths, *self.outside])

    def open(self, path: str, *, whole: bool = True) -> AbstractContextManager[IO[bytes]]:
        return self._holder(path).open(path, whole=whole)

    def item(self, path: str) -> Item:
        return self._inside.item(path)

    def items(self, paths: Sequence[str]) -> Iterator[Item]:
        return self._inside.items(paths)

    def stored_order(self, paths: Sequence[str]) -> list[int] | None:
        return self._inside.stored_order(paths)

    def size(self, paths: Sequence[str]) -> int:
        return sum(self._holder(path).size([path]) for path in paths)

    def _holder(self, path: str) -> Tree:
        return self._outer if path in self.outside else self._inside
