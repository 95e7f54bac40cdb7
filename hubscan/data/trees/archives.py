"""Zip archives, each seen as a folder of its own name."""

import io
import posixpath
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import IO

from hubscan.data.decode import MAX_FILE_BYTES, TOO_LARGE, Item, Unreadable
from hubscan.data.trees.tree import Tree, is_visible, parsing
from hubscan.errors import DataError, HubscanError


class Archives(Tree):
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
