"""Finds the files that a table names, and keeps it from naming any outside its folder."""

import posixpath
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import cached_property
from urllib.parse import unquote

from hubscan.data import splits
from hubscan.data.decode import SUFFIXES, Item, Unreadable
from hubscan.data.trees.tree import Tree
from hubscan.errors import DataError

MISSING = "listed, but not there"
ABSOLUTE = re.compile(r"/|[A-Za-z]:/|\w+://|~/")
SIGNATURE = re.compile(r"(?<=\w)\?.*")
UPLOAD_PREFIX = re.compile(r"^([0-9a-f]{8}-|\?d=)")
"""What Label Studio puts before the name of a file."""


class Listing:
    def __init__(self, tree: Tree, images: Sequence[str] | None = None) -> None:
        self._tree, self._images = tree, images

    def knows(self, written: str) -> bool:
        """Whether an image has this name, and this folder if both have one."""
        folder, name = _key(_slashed(written))
        is_here = (folder or None, name) in self._by_name or ("", name) in self._by_name
        return is_here or self._uploaded(written) is not None

    def locate(self, table: str, cells: Sequence[str], *, confined: bool = True) -> list[str]:
        """For each cell the path in the tree, where the file is or ought to be.

        A table may leave out folders and suffixes, or add the folders of another machine. Where
        several files fit a cell, the folder in which most cells are found wins, and then the one
        named for the table's split. Unless `confined`, images may lie beside the table's folder.
        """
        home = posixpath.join(posixpath.dirname(table), "")
        inside = confined or any(path.startswith(home) for path in self._images or ())
        scope = home if inside else ""
        options = {cell: self._options(home, cell, scope) for cell in set(cells)}
        uploads = {c: name for c in options if not options[c] and (name := self._uploaded(c))}
        if len(uploads) > sum(map(bool, options.values())):
            options |= {cell: self._options(home, name, scope) for cell, name in uploads.items()}
        votes = Counter(base for found in options.values() for base in found)
        role = _role(table)
        ranks = {base: (count, _role(base) == role) for base, count in votes.items()}
        usual = max(sorted(ranks), key=ranks.__getitem__, default=home)
        allowed = {base for base in votes if _role(base) == _role(usual)}
        paths = {}
        for cell in dict.fromkeys(cells):
            found = options[cell]
            bases = sorted(allowed.intersection(found), key=ranks.__getitem__, reverse=True)
            if bases and (len(bases) == 1 or ranks[bases[0]] != ranks[bases[1]]):
                paths[cell] = found[bases[0]]
            elif (path := self._literal(home, cell)) is not None:
                paths[cell] = path if path in self else posixpath.join(usual, path[len(home) :])
            elif confined:
                raise DataError(
                    f"{table} names {cell!r}, which lies outside its folder. Put the images beside "
                    "or below it, and list them by relative paths."
                )
            else:
                paths[cell] = posixpath.join(usual, posixpath.basename(_slashed(cell)))
        return [paths[cell] for cell in cells]

    def item(self, table: str, written: str) -> Item:
        if (path := self.locate(table, [written])[0]) not in self:
            return Unreadable(MISSING)
        self._tree.check_listed(path, table)
        return self._tree.item(path)

    def __contains__(self, path: str) -> bool:
        return path in self._paths

    def _uploaded(self, written: str) -> str | None:
        """The name of the image that an annotation tool or another machine keeps elsewhere."""
        if not ABSOLUTE.match(address := _slashed(written)):
            return None
        folder, file = posixpath.split(unquote(SIGNATURE.sub("", address)))
        for name in (file, UPLOAD_PREFIX.sub("", file)):
            for path in self._by_name.get((None, _key(name)[1]), ()):
                if len({_role(folder), _role(path)} - {splits.Role.UNKNOWN}) < 2:
                    return name
        return None

    def _literal(self, home: str, written: str) -> str | None:
        """None if it leads out of the table's folder."""
        if ABSOLUTE.match(name := _slashed(written)):
            path = posixpath.normpath(self._tree.relative(written) or "..")
        else:
            path = posixpath.normpath(home + name)
        return path if path.split("/")[0] != ".." and f"{path}/".startswith(home) else None

    def _options(self, home: str, written: str, scope: str) -> dict[str, str]:
        """The files that a cell may mean, each by the folder that it would be counted from."""
        literal = self._literal(home, written)
        if literal is not None and literal in self:
            return {home: literal}
        name = posixpath.normpath(_slashed(written))
        if name.startswith("../") and scope == home:
            return {}
        said = [part for part in _loose(name).split("/")[:-1] if part][::-1]
        found = defaultdict(list)
        folder, stem = _key(name)
        keys = {(folder or None, stem), (_key(scope + stem)[0], stem)}
        for path in {path for key in keys for path in self._by_name.get(key, ())}:
            if path.startswith(scope):
                folders = path[len(scope) :].split("/")[:-1][::-1]
                if all(a == _loose(b) for a, b in zip(said, folders, strict=False) if a != ".."):
                    unsaid = folders[len(said) :]
                    found[scope + "".join(f"{part}/" for part in reversed(unsaid))].append(path)
        alike = _loose(posixpath.basename(name))
        for base, paths in found.items():
            same = [path for path in paths if _loose(posixpath.basename(path)) == alike] or paths
            found[base] = [p for p in same if p.count("/") == max(p.count("/") for p in same)]
        return {base: paths[0] for base, paths in found.items() if len(paths) == 1}

    @cached_property
    def _paths(self) -> frozenset[str]:
        return frozenset(self._tree.paths)

    @cached_property
    def _by_name(self) -> dict[tuple[str | None, str], list[str]]:
        """By folder and name, and by name alone under None."""
        found: dict[tuple[str | None, str], list[str]] = defaultdict(list)
        for path in self._tree.paths if self._images is None else self._images:
            folder, name = _key(path)
            found[folder, name].append(path)
            found[None, name].append(path)
        return dict(found)


def _role(path: str) -> splits.Role:
    return splits.role_of(splits.of_file(path) or "")


def _slashed(written: str) -> str:
    return written.replace("\\", "/")


def _key(path: str) -> tuple[str, str]:
    """The folder's name and the file's, without its suffix or the zeros a spreadsheet drops."""
    *_, folder, name = f"/{_loose(path)}".split("/")
    stem, suffix = posixpath.splitext(name)
    if suffix in SUFFIXES or (suffix == ".0" and stem.isdecimal()):
        name = stem
    return folder.strip("."), (name.lstrip("0") or "0") if name.isdecimal() else name


def _loose(path: str) -> str:
    """Whatever the capitals and the accents' encoding."""
    return unicodedata.normalize("NFKC", path).casefold()
