"""Copies a folder, a file or a Hub dataset in its own layout. Only files with suspects change."""

import posixpath
import re
import shutil
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import IO, Any

from hubscan import progress
from hubscan.data import layout, splits
from hubscan.data.collection import Collection, InFiles, InShards
from hubscan.data.gather import THREADS
from hubscan.data.trees.archives import Archives
from hubscan.data.trees.tree import Tree
from hubscan.data.writers import packed, tables
from hubscan.errors import DataError
from hubscan.models.failures import listed

Edits = dict[str, bytes | Callable[[IO[bytes], Path], None] | None]
"""By path: the new content, what writes it from the old, or None to leave the file out."""
MAY_HOLD_DATA = re.compile(
    r"\.(zip|tar|t?gz|7z|rar|parquet|arrow|xlsx?|ods|mat|np[yz]|pkl|pickle|h5|hdf5|tfrecords?)$",
    re.I,
)


def write(
    collection: Collection, rows: list[int], file: str | None, folder: Path
) -> tuple[str, ...]:
    """`file` is the one that was given, if the rest of its folder is no part of the data."""
    stored, unsure = collection.stored, list[str]()
    assert stored is not None
    tree = stored.tree.outer if isinstance(stored.tree, Archives) else stored.tree
    # `datasets` would take its cached results of `map`, suspects and all, for the copy's.
    paths = [file] if file else [path for path in tree.paths if not layout.is_cache(path)]
    if isinstance(stored, InShards):
        edits, read = _shard_edits(stored, rows), set(stored.paths)
        paths += _named_files(collection, rows, tree) if file else []
    else:
        gone = _with_repeats(stored, {str(collection.path(row)) for row in rows})
        changed, named, unsure = tables.edited(stored, gone, collection.split, file)
        edits, read = dict(changed | dict.fromkeys(gone)), set()
        if isinstance(stored.tree, Archives):
            read = set(stored.tree.archives)
            edits |= _archive_edits(stored.tree, changed | dict.fromkeys(gone))
        elif file:
            paths = sorted(named)
    edits |= tables.without_sizes(tree, paths)
    kept = [path for path in dict.fromkeys(paths) if edits.get(path, b"") is not None]
    with (
        progress.task("Writing the clean copy", len(kept)) as advance,
        ThreadPoolExecutor(THREADS) as pool,
    ):
        for _ in pool.map(partial(_write_file, tree, edits, folder), kept):
            advance(1)
    unsure += [
        path
        for path in kept
        if MAY_HOLD_DATA.search(path)
        and path not in read | edits.keys()
        and not splits.is_held_out(path)
    ]
    note = f"{listed(unsure)} went into the copy unread, and may still hold or list the suspects."
    return (note,) * bool(rows and unsure)


def _write_file(tree: Tree, edits: Edits, folder: Path, path: str) -> None:
    target, edit = folder / path, edits.get(path)
    if not target.resolve().is_relative_to(folder):
        raise DataError(f"{tree.origin} names the file {path}, which lies outside it.")
    target.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(edit, bytes):
        target.write_bytes(edit)
        return
    with tree.open(path) as original:
        if edit:
            edit(original, target)
        else:
            with target.open("xb") as copy:
                shutil.copyfileobj(original, copy)


def _with_repeats(stored: InFiles, paths: set[str]) -> set[str]:
    if not stored.repeated:
        return paths
    root = posixpath.dirname(stored.repeated.rstrip("/"))
    return paths | {stored.repeated + posixpath.relpath(path, root or ".") for path in paths}


def _shard_edits(stored: InShards, rows: list[int]) -> Edits:
    places: dict[str, set[Any]] = defaultdict(set)
    for path, place in map(stored.place, rows):
        places[path].add(place)
    writers: dict[str, Callable[..., None]] = {
        "parquet": packed.write_parquet,
        "arrow": packed.write_arrow,
        "tar": packed.write_shard,
    }
    return {path: partial(writers[str(layout.kind_of(path))], own) for path, own in places.items()}


def _named_files(collection: Collection, rows: list[int], tree: Tree) -> list[str]:
    """The cells of a parquet file may be the paths of images beside it."""
    kept = sorted(set(range(len(collection.labels.classes))) - set(rows))
    files = (item for item in collection.fetch(kept) if isinstance(item, Path))
    return list(filter(None, (tree.relative(str(file.absolute())) for file in files)))


def _archive_edits(inside: Archives, changed: dict[str, bytes | None]) -> Edits:
    holding = {inside.archive_of(path) for path in changed}
    return {path: partial(packed.write_archive, path, changed) for path in holding if path}
