"""Takes images out of the tables that list them, and leaves every other line as it is."""

import io
import json
import posixpath
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import pyarrow.parquet as pq
import yaml

from hubscan.data import card, splits
from hubscan.data.collection import InFiles
from hubscan.data.readers import metadata
from hubscan.data.readers.delimited import key, trimmed
from hubscan.data.readers.listed import Listing
from hubscan.data.readers.metadata import Entry
from hubscan.data.readers.table import NoListing, Table, is_coco, lines_of, text_of
from hubscan.data.trees.tree import Tree, parsing
from hubscan.errors import DataError

SIZES = ("splits", "download_size", "dataset_size", "size_in_bytes", "download_checksums")


def edited(
    stored: InFiles, gone: set[str], split: str | None, given: str | None
) -> tuple[dict[str, bytes | None], set[str], list[str]]:
    """The tables' new contents, all tables with their images, and those that cannot be read."""
    tree, listing = stored.tree, Listing(stored.tree, stored.images)
    names = {*filter(metadata.is_declared, tree.paths), *metadata.found_in(tree, stored.images)}
    if given in tree.paths:
        names = {str(given), *(name for name in names if "/" not in name)}
    changed: dict[str, bytes | None] = {}
    named, unreadable = set(), []
    for name in sorted(names):
        is_own = splits.role_of(splits.of_file(name) or "") == splits.role_of(split or "")
        if splits.is_held_out(name) and not (stored.is_whole or is_own):
            continue  # its images are elsewhere, and may have the same names
        try:
            declared = name == given or metadata.is_declared(name)
            table, entries = metadata.entries(
                tree, listing, name, stored.request, declared=declared
            )
        except DataError as error:
            unreadable += [name] * (not isinstance(error, NoListing))
            continue
        named |= {name, *(entry.path for entry in entries if entry.path in listing)}
        if dropped := [entry for entry in entries if entry.path in gone]:
            changed[name] = _without(name, metadata.content_of(tree, name), table, dropped)
            changed |= _joined(tree, name, table, dropped)
    return changed, named, unreadable


def without_sizes(tree: Tree, paths: Sequence[str]) -> dict[str, bytes]:
    """`load_dataset` refuses data that has fewer rows than its card says."""
    changed = {}
    if "dataset_infos.json" in paths:
        with parsing(name := "dataset_infos.json"):
            infos = json.loads(metadata.content_of(tree, name))
            changed[name] = json.dumps({c: _sizeless(info) for c, info in infos.items()}).encode()
    if "README.md" in paths:
        text = metadata.content_of(tree, "README.md").decode("utf-8-sig", "surrogateescape")
        if (header := card.HEADER.match(text)) and "dataset_info" in header[1]:
            with parsing("README.md"):
                fields = yaml.safe_load(header[1])
                fields["dataset_info"] = _sizeless(fields.get("dataset_info"))
            new = yaml.safe_dump(fields, sort_keys=False, allow_unicode=True)
            changed["README.md"] = text.replace(header[1], new, 1).encode(errors="surrogateescape")
    return changed


def _sizeless(info: Any) -> Any:
    if isinstance(info, list):
        return list(map(_sizeless, info))
    return {name: value for name, value in (info or {}).items() if name not in SIZES}


def _without(name: str, content: bytes, table: Table, dropped: list[Entry]) -> bytes:
    numbers = {entry.line for entry in dropped}
    if name.lower().endswith(".parquet"):
        rows = pq.read_table(io.BytesIO(content))
        kept = [number not in numbers for number in range(1, len(rows) + 1)]
        pq.write_table(rows.filter(kept), buffer := io.BytesIO())
        return buffer.getvalue()
    text, encoding = text_of(name, content)
    if name.lower().endswith(".json"):
        pruned = _pruned(json.loads(text), table.file_column, {entry.written for entry in dropped})
        return json.dumps(pruned, ensure_ascii=text.isascii()).encode(encoding, "surrogateescape")
    lines = lines_of(text)
    spans = pairwise([*(line for line, _ in table.rows), len(lines) + 1])
    numbers.update(*[range(start, end) for start, end in spans if start in numbers])
    return "".join(line for at, line in enumerate(lines, 1) if at not in numbers).encode(
        encoding, "surrogateescape"
    )


def _pruned(content: Any, column: str, gone: set[str]) -> Any:
    """JSON in any of the shapes that are read."""

    def is_gone(entry: Any) -> bool:
        if isinstance(entry, dict):
            return any(key(title) == column and is_gone(cell) for title, cell in entry.items())
        if isinstance(entry, list):
            return is_gone(dict(zip(("file", "label"), entry, strict=False)))
        return trimmed(entry) in gone

    if is_coco(content):
        ids = {image["id"] for image in content["images"] if is_gone(image)}
        return content | {
            "images": [image for image in content["images"] if image["id"] not in ids],
            "annotations": [note for note in content["annotations"] if note["image_id"] not in ids],
        }
    if isinstance(content, dict):
        return {
            name: _pruned(value, column, gone)
            for name, value in content.items()
            if isinstance(value, list | dict) or not is_gone([name, value])
        }
    return (
        [entry for entry in content if not is_gone(entry)] if isinstance(content, list) else content
    )


def _joined(
    tree: Tree, name: str, table: Table, dropped: list[Entry]
) -> Iterator[tuple[str, bytes]]:
    """The lists of `id value` that go line for line with a list of `id path`, as CUB's do."""
    if (table.file_column, list(table.titles)) != ("2", ["1", "2"]):
        return
    ids, gone = [row["1"] for _, row in table.rows if row], {entry.cells["1"] for entry in dropped}
    for path in tree.paths:
        if (
            path.endswith(".txt")
            and path != name
            and posixpath.dirname(path) == posixpath.dirname(name)
        ):
            text, encoding = text_of(path, metadata.content_of(tree, path))
            lines = [line for line in lines_of(text) if line.strip()]
            if [line.split()[0] for line in lines] == ids:
                yield (
                    path,
                    "".join(line for line in lines if line.split()[0] not in gone).encode(
                        encoding, "surrogateescape"
                    ),
                )
