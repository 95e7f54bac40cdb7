"""Image files, labelled by their class folders, by metadata tables, or not at all."""

import posixpath
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from hubscan.data import columns, labels, splits
from hubscan.data.collection import Collection, Request
from hubscan.data.names import ABSENT, match_names
from hubscan.data.readers import metadata
from hubscan.data.readers.listed import Listing
from hubscan.data.trees.tree import Tree
from hubscan.errors import DataError

TABLE = re.compile(r"(^|/)metadata\.(csv|tsv|jsonl|parquet|xlsx?)$", re.IGNORECASE)


def is_table(path: str) -> bool:
    return TABLE.search(path) is not None


def read(
    tree: Tree,
    images: list[str],
    request: Request,
    *,
    divided: bool = False,
    table: str | None = None,
) -> Collection:
    """`divided` says that the images are one split already. `table` replaces the tree's own."""
    notes: tuple[str, ...] = ()
    split, scope = None, ""
    if not divided and (folders := split_folders(images, request)):
        split, notes = splits.choose(folders, request.split)
        scope = folders[split]
        images = [path for path in images if path.startswith(scope)]
    tables = [table] if table else _tables_over(images, tree)
    if split is not None or divided:
        request = replace(request, split=None)
    if tables:
        found = _from_tables(
            tree,
            images,
            tables,
            scope or (_root(images) if divided else ""),
            request,
            divided or split is not None,
        )
    else:
        splits.refuse(request.split, but="train")
        matched = _from_folders(images, request)
        if request.wants_labels and (matched.classes == labels.UNLABELLED).all():
            notes += _unused_table(tree)
        found = Collection(
            matched,
            lambda rows: (tree.item(images[row]) for row in rows),
            images.__getitem__,
        )
    return replace(found, split=split or found.split, notes=(*notes, *found.notes))


def _unused_table(tree: Tree) -> tuple[str, ...]:
    tables = [path for path in tree.paths if path.lower().endswith((".csv", ".tsv", ".jsonl"))]
    return tuple(f"If {path} holds the labels, give that file as --data." for path in tables[:1])


def _root(paths: Sequence[str]) -> str:
    """The deepest folder that holds them all, with its closing slash."""
    shared = posixpath.commonprefix(list(paths))
    return shared[: shared.rfind("/") + 1]


def split_folders(images: list[str], request: Request) -> dict[str, str]:
    """Each split's folder. `train` beside `test` is a split; beside `cat` and `dog`, a class."""
    root = _root(images)
    inner = (path.removeprefix(root).partition("/") for path in images)
    folders = sorted({name for name, slash, _ in inner if slash})
    alike = defaultdict(list)
    for name in folders:
        if splits.split_in(name) and not _is_class(name, request):
            alike[splits.without_split(name)].append(name)
    named = max(alike.values(), key=len, default=[])
    if len(named) >= max(2, len(folders) / 2 + 0.5) or (named == folders != [] and "" in alike):
        return {name: f"{root}{name}/" for name in named}
    above = [n for n in root.split("/") if n.lower() in splits.KNOWN and not _is_class(n, request)]
    return {above[-1]: root} if above else {}


def _is_class(name: str, request: Request) -> bool:
    return match_names([name], request.classes) != [ABSENT]


def _tables_over(images: list[str], tree: Tree) -> list[str]:
    """The first table of each folder that has some of the images in or below it."""
    folders = {""}
    for folder in {posixpath.dirname(path) for path in images}:
        while folder not in folders:
            folders.add(folder)
            folder = posixpath.dirname(folder)
    tables = {posixpath.dirname(path): path for path in reversed(tree.paths) if is_table(path)}
    return sorted(path for folder, path in tables.items() if folder in folders)


def _from_folders(images: list[str], request: Request) -> labels.Matched:
    """The class is the top folder, unless the innermost ones have more of the model's names."""
    root = _root(images)
    folders = [path.removeprefix(root).split("/")[:-1] for path in images]
    if not request.wants_labels:
        return labels.unlabelled(len(images))
    if request.label_column is not None:
        raise DataError("The folder has no metadata table with columns. Leave out --label-column.")
    if not any(folders):
        only = [name for name in root.split("/") if name and _is_class(name, request)]
        folders = [only[-1:]] * len(images)
    levels = [labels.column_of(parts[at] if parts else None for parts in folders) for at in (0, -1)]
    named = request.classes != tuple(map(str, range(len(request.classes))))
    fits = [sum(i >= 0 for i in match_names(level.names, request.classes)) for level in levels]
    return labels.match(levels[named and fits[1] > fits[0]], request.classes)


def _from_tables(
    tree: Tree, images: list[str], tables: list[str], scope: str, request: Request, divided: bool
) -> Collection:
    listing = Listing(tree)
    entries, notes = metadata.entries(tree, listing, tables, request)
    if unlisted := [path for path in images if path not in entries]:
        notes += (
            f"{len(unlisted):,} image(s) that {tables[0]} does not list, such as {unlisted[0]}, "
            "were left out.",
        )
    paths = sorted(path for path in entries if path.startswith(scope))
    split = None
    if not divided and (named := sorted({entries[path].split for path in paths} - {""})):
        split, said = splits.choose(named, request.split)
        paths, notes = [path for path in paths if entries[path].split == split], said + notes
    else:
        splits.refuse(request.split, but="train")
    if not paths:
        raise DataError(f"{tables[0]} lists none of the images. Check its paths, or remove it.")
    names = dict.fromkeys(column for path in paths for column in entries[path].labels)
    found = {c: labels.column_of(entries[path].labels.get(c) for path in paths) for c in names}
    return Collection(
        columns.best_match(found, len(paths), request) if found else _from_folders(paths, request),
        lambda rows: (listing.located_item(entries[paths[row]].table, paths[row]) for row in rows),
        paths.__getitem__,
        split=split,
        notes=notes,
    )
