"""Image files: divides them into splits, and labels one by its tables, folders or file names."""

import posixpath
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from hubscan.data import labels, splits
from hubscan.data.collection import Collection, InFiles, Request
from hubscan.data.decode import Item, Unreadable
from hubscan.data.readers import companions, folders, metadata
from hubscan.data.readers.delimited import key
from hubscan.data.readers.listed import MISSING, Listing
from hubscan.data.readers.metadata import Listed
from hubscan.data.readers.table import NoListing
from hubscan.data.readings import Claim, Reading, best
from hubscan.data.trees.tree import Tree
from hubscan.errors import DataError
from hubscan.models.failures import listed


def read(
    tree: Tree,
    images: list[str],
    request: Request,
    *,
    divided: bool = False,
    table: str | None = None,
) -> Collection:
    """`divided` says that the images are one split already. `table` replaces the tree's own."""
    declared = [table] if table else _tables_over(images, tree)
    notes: tuple[str, ...] = ()
    repeated = None
    if table or not declared:
        if repeated := companions.repeated(tree, images):
            images = [path for path in images if not path.startswith(repeated)]
            notes = (f"{repeated} repeats the files beside it, and was left out.",)
        images, masks = companions.without_masks(tree, images, request)
        notes += masks
    files = _Files(tree, tree.in_order(images), declared, request, divided)
    groups = files.by_split()
    if list(groups) == [splits.OTHER]:
        if not divided:
            splits.refuse(request.split, but="train")
        found = files.collection(groups[splits.OTHER], None)
    else:
        found = splits.choose(
            groups,
            request,
            lambda name: files.collection(groups[name], name),
            size=lambda name: len(groups[name]),
            last={splits.OTHER, *(n for n in groups if len(groups[n]) <= len(request.classes))},
        )
    stored = InFiles(tree, images, request, not divided, repeated)
    return replace(found, notes=found.notes + notes, stored=stored)


class _Files:
    def __init__(
        self, tree: Tree, images: list[str], declared: list[str], request: Request, divided: bool
    ) -> None:
        request, self._divided = replace(request, split=None) if divided else request, divided
        self._tree, self._images, self._request = tree, images, request
        self._listing, self._layout = Listing(tree, images), folders.Layout(images, request)
        self._later = [name for name in declared if self._layout.place(name).split]
        """A split's own metadata is read only with that split."""
        self._tables = [self._declared(name) for name in declared if name not in self._later]
        self._broken: list[DataError] = []
        for name in () if declared else metadata.found_in(tree, images):
            try:
                found = metadata.read(tree, self._listing, name, request, declared=False)
                self._tables.append(found)
            except NoListing:
                continue
            except DataError as error:
                self._broken.append(error)
        self._named_splits: dict[str, str] = {}

    def by_split(self) -> dict[str, list[str]]:
        if self._divided:
            return {splits.OTHER: self._images}
        self._named_splits = self._splits_of_tables() or (
            {}
            if any(self._layout.place(path).split for path in self._images)
            else folders.splits_in_names(self._images, self._request)
        )
        declared = [table for table in self._tables if table.is_declared]
        named = {self._split_of(path) for table in declared for path in table.rows}
        named |= set(map(self._split_of, self._later))
        groups: dict[str, list[str]] = defaultdict(list, {name: [] for name in sorted(named)})
        for path in self._images:
            if (name := self._split_of(path)) in named or not declared:
                groups[name].append(path)
        return groups or {splits.OTHER: []}

    def collection(self, images: list[str], split: str | None) -> Collection:
        later = [name for name in self._later if split in (None, self._split_of(name))]
        tables = [*self._tables, *map(self._declared, later)]
        own = set(images)
        tables = [table for table in tables if table.is_declared or not own.isdisjoint(table.rows)]
        if not (leading := [table for table in tables if table.is_declared]):
            matched = self._labels(images, tables)
            if 2 * (matched.classes != labels.UNLABELLED).sum() >= len(images):
                column = matched.flag.rpartition(":")[2]
                leading = [table for table in tables if column in table.claims]
        if not leading:
            return self._of(images, matched, None, {})
        home = {
            path: table
            for table in leading
            for path in table.rows
            if path in own or (path not in self._listing and self._belongs(path, table, split))
        }
        if not home:
            raise DataError(
                f"{leading[0].name} lists none of the images. Check its paths, or remove it."
            )
        paths, place = self._tree.in_order(home), {path: at for at, path in enumerate(home)}
        positions = None if self._tree.is_sequential else np.array([place[p] for p in paths])
        found = self._of(paths, self._labels(paths, tables), positions, home)
        return replace(found, notes=self._unlisted(paths, leading) + found.notes)

    def _declared(self, name: str) -> Listed:
        return metadata.read(self._tree, self._listing, name, self._request, declared=True)

    def _split_of(self, path: str) -> str:
        return self._named_splits.get(path) or self._layout.place(path).split or splits.OTHER

    def _belongs(self, path: str, table: Listed, split: str | None) -> bool:
        """Whether a listed file that is missing would be in this split."""
        if table.name in self._tree.outside:
            return False
        return split is None or self._split_of(path) == split

    def _splits_of_tables(self) -> dict[str, str]:
        """Tables may divide a split folder further, but not join several.

        An image in several lists counts as trained on only if no list of one split says otherwise.
        """
        found: dict[str, str] = {}
        for table in sorted(self._tables, key=_precedence):
            spans = defaultdict(set)
            for path, name in table.splits.items():
                spans[name].add(self._layout.place(path).split)
            for path, name in table.splits.items():
                folder = self._layout.place(path).split
                if len(spans[name] - {None}) < 2:
                    same = folder and splits.role_of(folder) == splits.role_of(name)
                    found[path] = str(folder) if same else name
        return found

    def _labels(self, images: list[str], tables: list[Listed]) -> labels.Matched:
        request = self._request
        if not request.wants_labels:
            return labels.unlabelled(len(images))
        options = list(metadata.readings(tables, images))
        if request.label_column is not None:
            return best(
                self._asked_for(request.label_column, options, images), len(images), request
            )
        if all(option.claim < Claim.DECLARED for option in options):
            options += self._folder_readings(images)
        failure = None
        try:
            if (matched := best(options, len(images), request)).usable:
                return replace(matched, notes=(*matched.notes, *map(_unused, self._broken[:1])))
        except DataError as error:
            failure = error
        if all(option.claim < Claim.FOUND for option in options):
            if self._broken:
                raise DataError(f"{self._broken[0]} Or use --label-column none.")
            if (named := best(list(folders.name_readings(images)), len(images), request)).usable:
                return named
        if failure:
            raise failure
        return replace(matched, notes=matched.notes or _unfit_columns(tables) or self._unread())

    def _unread(self) -> tuple[str, ...]:
        """Names the files that may hold the labels, when none were found."""
        read = {table.name for table in self._tables}.union(self._later)
        others = [
            path for path in self._tree.paths if metadata.may_hold_labels(path) and path not in read
        ]
        note = (
            f"No labels could be read from {listed(others)}. If they are there, save them as a CSV "
            "table with the columns file_name and label."
        )
        return (note,) * bool(others)

    def _folder_readings(self, images: list[str]) -> Iterator[Reading]:
        is_whole = not self._divided and self._split_of(images[0]) == splits.OTHER
        return self._layout.readings(images, undivided=is_whole)

    def _asked_for(self, flag: str, options: list[Reading], images: list[str]) -> list[Reading]:
        """Nothing, if only another split has such labels."""
        if chosen := [option for option in options if option.flag in (flag, key(flag))]:
            return chosen
        if flag in folders.FLAGS:
            every = (*self._folder_readings(images), *folders.name_readings(images))
            return [replace(r, claim=Claim.FOLDERS) for r in every if r.flag == flag]
        columns = {option.flag for option in options}
        columns.update(column for table in self._tables for column in table.claims)
        if key(flag.rpartition(":")[2]) not in columns:
            choices = ", ".join([*sorted(columns), *folders.FLAGS])
            raise DataError(f"The data has no column {flag}. Choose among: {choices}.")
        return []

    def _unlisted(self, paths: list[str], tables: list[Listed]) -> tuple[str, ...]:
        beside = {self._layout.place(path).split for path in paths}
        unlisted = [
            path
            for path in self._images
            if path not in self._named_splits
            and self._layout.place(path).split in beside
            and not any(path in table.rows for table in tables)
        ]
        return tuple(
            f"{len(unlisted):,} image(s) that {tables[0].name} does not list, such as {path}, "
            "were left out."
            for path in unlisted[:1]
        )

    def _of(
        self,
        paths: list[str],
        matched: labels.Matched,
        positions: np.ndarray | None,
        home: dict[str, Listed],
    ) -> Collection:
        def fetch(rows: list[int]) -> Iterator[Item]:
            for path in map(paths.__getitem__, rows):
                if path not in self._listing:
                    yield Unreadable(MISSING)
                    continue
                if path in home and home[path].is_declared:
                    self._tree.check_listed(path, home[path].name)
                yield self._tree.item(path)

        return Collection(matched, fetch, paths.__getitem__, positions)


def _precedence(table: Listed) -> tuple[bool, bool]:
    """Of two lists with one image the later wins: `val` over `trainval`, `train` over `val`."""
    name = posixpath.splitext(posixpath.basename(table.name))[0]
    is_mixed = splits.split_in(name) == "trainval" or len(set(splits.words_in(name))) > 1
    return not is_mixed, splits.role_of(name) == splits.Role.TRAINING


def _unused(error: DataError) -> str:
    return f"A table was not used. {error}"


def _unfit_columns(tables: Sequence[Listed]) -> tuple[str, ...]:
    return tuple(
        f"No column of {table.name} fits the model's classes; --label-column can name one of "
        f"{', '.join(table.claims)}."
        for table in tables
        if table.claims
    )[:1]


def _tables_over(images: list[str], tree: Tree) -> list[str]:
    """The first declared table of each folder that has some of the images in or below it."""
    above = {""}
    for folder in {posixpath.dirname(path) for path in images}:
        while folder not in above:
            above.add(folder)
            folder = posixpath.dirname(folder)
    own = (path for path in reversed(tree.paths) if path not in tree.outside)
    tables = {posixpath.dirname(path): path for path in own if metadata.is_declared(path)}
    return sorted(path for folder, path in tables.items() if folder in above)
