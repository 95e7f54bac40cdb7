"""Zip and tar archives, each seen as a folder of its own name. Nothing is extracted."""

import io
import posixpath
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import IO, NamedTuple

from hubscan.data.decode import MAX_FILE_BYTES, TOO_LARGE, Item, Unreadable
from hubscan.data.trees.tree import Tree, is_visible, parsing
from hubscan.errors import DataError, HubscanError

TABLES = (".csv", ".tsv", ".txt", ".json", ".jsonl")
SUFFIX = re.compile(r"\.(zip|tar|tgz|tar\.gz)$", re.IGNORECASE)


def member_path(archive: str, member: str) -> str:
    name = posixpath.normpath(member.replace("\\", "/")).lstrip("/")
    return f"{SUFFIX.sub('', archive)}/{name}"


def is_zip(path: str) -> bool:
    return path.lower().endswith(".zip")


class Member(NamedTuple):
    archive: str
    size: int
    place: int
    read: Callable[[], bytes | Unreadable]


class Archives(Tree):
    """`with_tables` adds the tables that lie beside the archives."""

    def __init__(
        self, outer: Tree, archives: Sequence[str], resources: ExitStack, *, with_tables: bool
    ) -> None:
        self.origin, self.outer, self.archives = outer.origin, outer, archives
        # A compressed tar is unpacked again from its start at every step back.
        self.is_sequential = not is_zip(archives[0])
        self._members: dict[str, Member] = {}
        whole = self.is_sequential or not outer.is_costly(archives)
        for path in archives:
            file = resources.enter_context(outer.open(path, whole=whole))
            with parsing(path, file):
                for name, size, read in (_zipped if is_zip(path) else _tarred)(file, path):
                    if is_visible(name := member_path(path, name)):
                        self._members[name] = Member(path, size, len(self._members), read)
        if with_tables:
            tables = {path for path in outer.paths if path.lower().endswith(TABLES)}
            self.outside = tables - self._members.keys()
        self.paths = sorted([*self._members, *self.outside])

    @contextmanager
    def open(self, path: str, *, whole: bool = True) -> Iterator[IO[bytes]]:
        if path in self.outside:
            with self.outer.open(path, whole=whole) as file:
                yield file
        elif isinstance(content := self._read(path), Unreadable):
            raise DataError(f"{path} in the archive is {content}. Unpack the archive first.")
        else:
            yield io.BytesIO(content)

    def item(self, path: str) -> Item:
        return self._read(path) if self.is_sequential else partial(self._read, path)

    def in_order(self, paths: Iterable[str]) -> list[str]:
        if not self.is_sequential:
            return sorted(paths)
        return sorted(paths, key=lambda p: self._members[p].place if p in self._members else -1)

    def size(self, paths: Sequence[str]) -> int:
        inside = sum(self._members[path].size for path in paths if path not in self.outside)
        return inside + self.outer.size([path for path in paths if path in self.outside])

    def archive_of(self, path: str) -> str | None:
        return self._members[path].archive if path in self._members else None

    def _read(self, path: str) -> bytes | Unreadable:
        member = self._members[path]
        return Unreadable(TOO_LARGE) if member.size > MAX_FILE_BYTES else member.read()


Entries = Iterator[tuple[str, int, Callable[[], bytes | Unreadable]]]


def _zipped(file: IO[bytes], path: str) -> Entries:
    def read(member: zipfile.ZipInfo) -> bytes | Unreadable:
        try:
            with archive.open(member) as content:
                return content.read(member.file_size + 1)
        except HubscanError:
            raise
        except Exception:
            return Unreadable("damaged or encrypted")

    archive = zipfile.ZipFile(file)
    members = (member for member in archive.infolist() if not member.is_dir())
    return ((member.filename, member.file_size, partial(read, member)) for member in members)


def _tarred(file: IO[bytes], path: str) -> Entries:
    def read(member: tarfile.TarInfo) -> bytes:
        with parsing(path):
            content = archive.extractfile(member)
            return content.read() if content else b""

    archive = tarfile.open(fileobj=file)  # noqa: SIM115
    members = (member for member in archive if member.isfile())
    return ((member.name, member.size, partial(read, member)) for member in members)
