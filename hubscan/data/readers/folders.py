"""What the paths of image files say: which folders are splits, and where labels could be."""

import posixpath
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence, Set
from dataclasses import dataclass
from shlex import quote

from hubscan.data import labels, splits
from hubscan.data.collection import Request
from hubscan.data.names import classes_among, has_names
from hubscan.data.readings import Claim, Reading
from hubscan.models.failures import listed

FOLDERS, SUBFOLDERS, FILE_NAMES = FLAGS = "folders", "subfolders", "filenames"
MOST_LEVELS = 4
FEW = 4
"""A lone `train` among more folders than this is a class."""


@dataclass(frozen=True)
class Place:
    split: str | None
    folders: tuple[str, ...]
    """The path without the folders that name splits."""


class Layout:
    """Splits may lie at any depth, also inside the classes. The innermost one counts."""

    def __init__(self, images: Sequence[str], request: Request) -> None:
        self._request = request
        self._below: dict[str, set[str]] = defaultdict(set)
        for folder in set(map(posixpath.dirname, images)):
            while folder:
                folder, name = posixpath.split(folder)
                self._below[folder].add(name)
        self._places = {"": Place(None, ())}
        waiting = [""]
        while waiting:
            waiting += self._divide(waiting.pop())

    def place(self, path: str) -> Place:
        while path not in self._places:
            path = posixpath.dirname(path)
        return self._places[path]

    def readings(self, images: Sequence[str], *, undivided: bool) -> Iterator[Reading]:
        """One for each level of folders. The first at which the images part is the usual one."""
        paths = [self.place(path).folders for path in images]
        distinct = set(paths)
        shared = posixpath.commonprefix(list(distinct))
        for name in reversed(shared):
            if classes_among([name], self._request.classes):
                column = labels.column_of([name] * len(paths))
                yield Reading(FOLDERS, "the folder's name", column, Claim.FOLDERS)
                break
        top, depth = len(shared), max(map(len, distinct))
        levels = [*range(top, min(depth, top + MOST_LEVELS))]
        if depth > top + 1 and (len(set(map(len, distinct))) > 1 or depth > top + MOST_LEVELS):
            levels.append(-1)
        for at in levels:
            column = labels.column_of(p[at] if len(p) > max(at, top) else None for p in paths)
            if at == top:
                yield Reading(FOLDERS, "the folders' names", column, Claim.FOLDERS)
            else:
                notes = _merging({(p[top], p[at]) for p in distinct if len(p) > max(at, top + 1)})
                notes *= undivided
                yield Reading(SUBFOLDERS, "the subfolders' names", column, Claim.NONE, notes)

    def _divide(self, folder: str) -> list[str]:
        """Gives the folders in this one their places."""
        above, names = self._places[folder], self._below[folder]
        dividing = self._splits_in(folder)
        labelled = self._classes_in(dividing)
        for name in names:
            place = Place(above.split, (*above.folders, name))
            if name in labelled:
                place = Place(splits.split_in(name), (*above.folders, labelled[name]))
            elif name in dividing and (splits.split_in(name) or not above.split):
                place = Place(name, above.folders)
            self._places[posixpath.join(folder, name)] = place
        return [posixpath.join(folder, name) for name in names]

    def _classes_in(self, dividing: Set[str]) -> dict[str, str]:
        """`train_cats` beside `test_dogs` names both a split and a class."""
        rest = {name: "_".join(splits.remainder(name)) for name in dividing}
        found = {name: text for name, text in rest.items() if text and splits.split_in(name)}
        kinds, classes = set(found.values()), self._request.classes
        is_grid = len(classes) in (0, len(kinds)) and len(found) >= 2 * len(kinds) > 2
        return found if is_grid or len(classes_among(kinds, classes)) > 1 else {}

    def _splits_in(self, folder: str) -> Set[str]:
        """`train` is a split if it holds the classes or lies beside `test`; among them, a class."""
        names = self._below[folder]
        worded = set(filter(splits.split_in, names))
        if not worded and self._request.split not in names:
            return set()
        below = {name: self._below[posixpath.join(folder, name)] for name in names}
        classes = self._request.classes or _likely_classes(below)
        known = classes_among(names, classes)
        known -= {name for name in worded if not classes_among([name], classes)}  # as `train_cat`
        holding = {
            name
            for name in worded
            if len(classes_among(below[name], classes)) >= max(2, len(known) * (name in known))
        }
        if len(known) > 1 or known == names:
            return holding
        # Without names, only their number can tell that these folders are the classes.
        fits = len(names) == len(classes) and not has_names(classes)
        inside = {name: {sub for sub in below[name] if not splits.is_plain(sub)} for name in names}
        repeats = any(
            len(inside[name]) == len(classes) > 0
            or (not fits and any(len(inside[name] & inside[o]) > 1 for o in names - {name}))
            for name in worded
        )
        kinds = defaultdict(set)
        for name in worded:
            kinds[splits.remainder(name)].add(splits.split_in(name))
        are_few = not (known or fits or self._places[folder].split) and len(names) <= FEW
        is_divided = (
            self._request.split in names - known
            or any(len(found) > 1 for found in kinds.values())
            or (len(names) > 1 and bool(holding or repeats))
            or (are_few and (() in kinds or len(set(map(splits.role_of, worded))) > 1))
        )
        return names if is_divided else set()


def _likely_classes(below: dict[str, set[str]]) -> tuple[str, ...]:
    """Without a model: what the splits hold, or else the folders, as in `bus, car, train`."""
    plain = set(filter(splits.is_plain, below))
    held = {
        sub for name in plain for sub in below[name] if sub in below or not splits.is_plain(sub)
    }
    if len(held) > 1:
        return tuple(sorted(held))
    return tuple(sorted(below)) if len(plain) < 2 and len(below) > 2 else ()


def splits_in_names(images: Sequence[str], request: Request) -> dict[str, str]:
    """`train_0.jpg` beside `test_0.jpg`, if every file is named so."""
    found = {}
    for path in images:
        if (word := splits.split_in(posixpath.basename(path))) is None:
            return {}
        found[path] = word
    used = set(found.values())
    return found if len(used) > 1 and classes_among(used, request.classes) != used else {}


def name_readings(images: Sequence[str]) -> Iterator[Reading]:
    """A label in `great_dane_12.jpg`, `n01440764_18.jpg`, `3_1024.jpg` or `IMG12-cat.jpg`."""
    stems = [posixpath.splitext(posixpath.basename(path))[0] for path in images]
    parts = [re.findall(r"[^\W_]+", stem) for stem in stems]
    for texts in (
        ["_".join(re.findall(r"[^\W\d_]+", stem)) for stem in stems],
        ["_".join(word for word in words if word.isalpha()) for words in parts],
        *([words[at] if words[1:] else "" for words in parts] for at in (0, -1)),
    ):
        if 1 < len(set(texts)) < len(texts):
            yield Reading(FILE_NAMES, "the files' names", labels.column_of(texts), Claim.NONE)


def _merging(pairs: set[tuple[str, str]]) -> tuple[str, ...]:
    """Folders that repeat the classes may be splits under names that do not say so."""
    if len({inner for _, inner in pairs}) == len(pairs):
        return ()
    outer = sorted({name for name, _ in pairs})
    return (
        f"The folders {listed(outer)} hold the same classes and were read together. If they are "
        f"splits, --split {quote(outer[0])} picks one.",
    )
