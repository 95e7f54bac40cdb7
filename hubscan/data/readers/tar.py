"""Tar archives: WebDataset shards with `.cls` labels, or packed class folders."""

import posixpath
import tarfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain, groupby, islice
from typing import Any

from hubscan.data import labels, splits
from hubscan.data.collection import Collection, Request
from hubscan.data.decode import MAX_FILE_BYTES, SUFFIXES, TOO_LARGE, Item, Unreadable
from hubscan.data.readers import stream
from hubscan.data.readers.image_files import split_folders
from hubscan.data.readers.shards import MOST_FILES, SPREAD_NOTE, SURPLUS
from hubscan.data.trees.tree import Tree, is_visible, parsing, spread

MOST_ILLUSTRATIONS = 3


def read(tree: Tree, paths: list[str], request: Request, *, divided: bool) -> Collection:
    """`divided` says that the archives are one split already."""
    costly, quota = tree.is_costly(paths), None
    notes: tuple[str, ...] = (SPREAD_NOTE,) * costly
    split, scope = None, ""
    if not (divided or costly) and (folders := split_folders(_names(tree, paths), request)):
        split, notes = splits.choose(folders, request.split)
        scope = folders[split]
    elif not divided:
        splits.refuse(request.split, but="train")
    if costly:
        paths = [paths[index] for index in spread(len(paths), MOST_FILES)]
        quota = SURPLUS * request.max_images // len(paths) + 1
    each = (islice(_examples(tree, path, scope, not costly), quota) for path in paths)
    found = stream.sample(chain.from_iterable(each), request)
    column = labels.column_of(found.labels)
    matched = labels.unlabelled(len(found.labels))
    if request.wants_labels:
        matched = labels.match(column, request.classes)
    collection = found.collection(matched)
    return replace(collection, split=split, notes=notes + collection.notes)


@contextmanager
def _opened(tree: Tree, path: str, whole: bool) -> Iterator[tarfile.TarFile]:
    with (
        tree.open(path, whole=whole) as file,
        parsing(path, file),
        tarfile.open(fileobj=file, mode="r|*", bufsize=2**20) as archive,
    ):
        yield archive


def _files(archive: tarfile.TarFile) -> Iterator[tuple[str, tarfile.TarInfo]]:
    named = ((posixpath.normpath(member.name), member) for member in archive if member.isfile())
    return ((name, member) for name, member in named if is_visible(name))


def _names(tree: Tree, paths: list[str]) -> list[str]:
    """The first images in folders, for finding splits. Shards have none, and are not read twice."""
    names: list[str] = []
    loose = 0
    for path in paths:
        with _opened(tree, path, whole=True) as archive:
            for name, _ in _files(archive):
                if posixpath.splitext(name)[1].lower() not in SUFFIXES:
                    continue
                if "/" in name:
                    names.append(name)
                elif (loose := loose + 1) > MOST_ILLUSTRATIONS:
                    return []
                if len(names) >= stream.MAX_ROWS:
                    return names
    return names


def _examples(tree: Tree, path: str, scope: str, whole: bool) -> Iterator[tuple[Item, str]]:
    """Neighbouring members with one stem are one example. Nothing is extracted."""
    with _opened(tree, path, whole) as archive:
        members = (member for name, member in _files(archive) if name.startswith(scope))
        for stem, group in groupby(members, lambda member: posixpath.splitext(member.name)[0]):
            image: Item | None = None
            label = posixpath.basename(posixpath.dirname(posixpath.normpath(stem)))
            for member in group:
                suffix = posixpath.splitext(member.name)[1].lower()
                content: Any = archive.extractfile(member)
                if suffix == ".cls":
                    label = content.read(200).decode(errors="replace")
                elif suffix in SUFFIXES:
                    too_large = member.size > MAX_FILE_BYTES
                    image = Unreadable(TOO_LARGE) if too_large else content.read()
            if image is not None:
                yield image, label
