"""Tar archives: WebDataset shards with `.cls` labels, or packed class folders."""

import posixpath
import tarfile
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby, islice
from typing import Any

from hubscan.data import labels
from hubscan.data.collection import Collection, Request
from hubscan.data.decode import MAX_FILE_BYTES, SUFFIXES, TOO_LARGE, Item, Unreadable
from hubscan.data.readers import stream
from hubscan.data.readers.shards import MOST_FILES, SPREAD_NOTE, SURPLUS
from hubscan.data.trees.tree import Tree, is_visible, parsing, spread


def read(tree: Tree, paths: list[str], request: Request) -> Collection:
    costly, quota = tree.is_costly(paths), None
    if costly:
        paths = [paths[index] for index in spread(len(paths), MOST_FILES)]
        quota = SURPLUS * request.max_images // len(paths) + 1
    rows = (row for path in paths for row in islice(_examples(tree, path, not costly), quota))
    found = stream.sample(rows, request)
    column = labels.column_of(found.labels)
    matched = labels.unlabelled(len(found.labels))
    if request.wants_labels:
        matched = labels.match(column, request.classes)
    collection = found.collection(matched)
    return replace(collection, notes=(SPREAD_NOTE,) * costly + collection.notes)


def _examples(tree: Tree, path: str, whole: bool) -> Iterator[tuple[Item, str]]:
    """Neighbouring members with one stem are one example. Nothing is extracted."""
    with (
        tree.open(path, whole=whole) as file,
        parsing(path, file),
        tarfile.open(fileobj=file, mode="r|*", bufsize=2**20) as archive,
    ):
        members = (m for m in archive if m.isfile() and is_visible(posixpath.normpath(m.name)))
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
