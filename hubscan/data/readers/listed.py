"""Finds the files that a table names, and keeps it from naming any outside its folder."""

import posixpath
import re
import unicodedata
from functools import cached_property

from hubscan.data.decode import SUFFIXES, Item, Unreadable
from hubscan.data.trees.tree import Tree
from hubscan.errors import DataError

MISSING = "listed, but not there"


class Listing:
    def __init__(self, tree: Tree) -> None:
        self._tree = tree

    def locate(self, table: str, written: str) -> str:
        """The path in the tree, where the file is or ought to be."""
        home = posixpath.dirname(table)
        name = written.replace("\\", "/")
        if re.match(r"/|[A-Za-z]:/|\w+://|~/", name):
            path = posixpath.normpath(self._tree.relative(written) or "..")
        else:
            path = posixpath.normpath(posixpath.join(home, name))
        if path.split("/")[0] == ".." or (home and not f"{path}/".startswith(f"{home}/")):
            raise DataError(
                f"{table} names {written!r}, which lies outside its folder. Put the images beside "
                "or below it, and list them by relative paths."
            )
        return path if path in self else self._loosely.get(_loose(path)) or path

    def item(self, table: str, written: str) -> Item:
        return self.located_item(table, self.locate(table, written))

    def located_item(self, table: str, path: str) -> Item:
        return self._tree.listed_item(path, table) if path in self else Unreadable(MISSING)

    def __contains__(self, path: str) -> bool:
        return path in self._paths

    @cached_property
    def _paths(self) -> frozenset[str]:
        return frozenset(self._tree.paths)

    @cached_property
    def _loosely(self) -> dict[str, str | None]:
        """Whatever the capitals and accents' encoding, or without the suffix, if only one fits."""
        found: dict[str, str | None] = {}
        for path in self._tree.paths:
            stem, suffix = posixpath.splitext(path)
            for key in map(_loose, (path, stem) if suffix.lower() in SUFFIXES else (path,)):
                found[key] = None if key in found else path
        return found


def _loose(path: str) -> str:
    return unicodedata.normalize("NFKC", path).casefold()
