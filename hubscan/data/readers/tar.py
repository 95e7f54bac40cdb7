"""Tar archives that are read as a stream: WebDataset shards, and those too large to transfer."""

import posixpath
import tarfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import groupby, islice
from typing import Any

from hubscan.data import labels, splits
from hubscan.data.collection import Collection, InShards, Request
from hubscan.data.decode import MAX_FILE_BYTES, SUFFIXES, TOO_LARGE, Item, NamedBytes, Unreadable
from hubscan.data.readers import stream
from hubscan.data.readers.shards import MOST_FILES, SPREAD_NOTE, SURPLUS
from hubscan.data.readings import Reading, best
from hubscan.data.trees.tree import Tree, is_visible, parsing, spread
from hubscan.errors import DataError

MOST_OPEN = 128


def is_streamed(tree: Tree, paths: list[str], request: Request) -> bool:
    if len(paths) > MOST_OPEN or (tree.is_costly(paths) and not request.every):
        return True
    with _opened(tree, paths[0], whole=True) as archive:
        return any(member.name.lower().endswith(".cls") for member in islice(archive, 32))


def read(tree: Tree, paths: list[str], request: Request) -> Collection:
    costly, quota = tree.is_costly(paths) and not request.every, None
    if costly:
        paths = [paths[index] for index in spread(len(paths), MOST_FILES)]
        quota = SURPLUS * request.max_images // len(paths) + 1
    places: list[tuple[str, str]] = []

    def examples() -> Iterator[tuple[Item, str]]:
        for path in paths:
            for stem, image, label in islice(_examples(tree, path, not costly), quota):
                places.append((path, stem))
                yield image, label

    found = stream.sample(examples(), request)
    reading = Reading("cls", "the .cls files or folders", labels.column_of(found.labels))
    collection = found.collection(
        best([reading] * request.wants_labels, len(found.labels), request)
    )
    folders = {posixpath.dirname(posixpath.dirname(name or "")) for name in found.names.values()}
    roles = {splits.role_of(splits.of_file(folder) or "") for folder in folders}
    if splits.Role.TRAINING in roles and len(roles - {splits.Role.UNKNOWN}) > 1:
        raise DataError(
            f"{paths[0]} holds both training and held-out images, and can only be read from its "
            "start. Unpack it, and give the folder as --data."
        )
    notes = (SPREAD_NOTE,) * costly + collection.notes
    stored = InShards(tree, paths, places.__getitem__)
    return replace(
        collection, is_training=splits.Role.TRAINING in roles, notes=notes, stored=stored
    )


@contextmanager
def _opened(tree: Tree, path: str, whole: bool) -> Iterator[tarfile.TarFile]:
    with (
        tree.open(path, whole=whole) as file,
        parsing(path, file),
        tarfile.open(fileobj=file, mode="r|*", bufsize=2**20) as archive,
    ):
        yield archive


def _examples(tree: Tree, path: str, whole: bool) -> Iterator[tuple[str, Item, str]]:
    """Neighbouring members with one stem are one example. Nothing is extracted."""
    with _opened(tree, path, whole) as archive:
        members = (m for m in archive if m.isfile() and is_visible(posixpath.normpath(m.name)))
        for stem, group in groupby(members, lambda member: posixpath.splitext(member.name)[0]):
            image: Item | None = None
            label = posixpath.basename(posixpath.dirname(posixpath.normpath(stem)))
            for member in group:
                suffix = posixpath.splitext(member.name)[1].lower()
                content: Any = archive.extractfile(member)
                if suffix == ".cls":
                    label = content.read(200).decode(errors="replace")
                elif suffix in SUFFIXES and member.size > MAX_FILE_BYTES:
                    image = Unreadable(TOO_LARGE)
                elif suffix in SUFFIXES:
                    image = NamedBytes.of(content.read(), member.name)
            if image is not None:
                yield stem, image, label
