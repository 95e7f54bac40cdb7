"""Parquet and Arrow files. The labels are read first, then only the sampled images."""

from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import groupby

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from hubscan import progress
from hubscan.data import columns, sampling
from hubscan.data.collection import Collection, InShards, Request, check_rows
from hubscan.data.decode import Item
from hubscan.data.labels import SET_ASIDE
from hubscan.data.readers.listed import Listing
from hubscan.data.trees.tree import Tree, parsing, spread
from hubscan.errors import DataError

SPREAD_NOTE = "The split is large, so the sample comes from parts spread across it."
MOST_FILES = 32
MOST_GROUPS = 256
SURPLUS = 4
"""Of a costly split, row groups with at most this many times the sample are transferred."""


@dataclass(frozen=True)
class Part:
    """A row group of a parquet file, or a whole Arrow file."""

    path: str
    group: int
    rows: int
    labels: pa.Table


def read(tree: Tree, paths: list[str], request: Request) -> Collection:
    costly = not request.every and tree.is_costly(paths)
    if costly:
        paths = [paths[i] for i in spread(len(paths), MOST_FILES if _is_parquet(paths[0]) else 2)]
    schemas, parts, total = [], [], 0
    with progress.task("Reading labels", len(paths)) as advance:
        for path in paths:
            most = MOST_GROUPS // len(paths) if costly else None
            schema, found = _survey(tree, path, most, total, request)
            total += sum(part.rows for part in found)
            schemas.append(schema)
            parts += found
            if _outline(schema) != _outline(schemas[0]):
                raise DataError(
                    f"{paths[0]} and {path} differ in columns or classes. Pass one of them."
                )
            advance(1)
    image = columns.image_column(schemas[0], request)
    starts = np.cumsum([0, *(part.rows for part in parts)])
    table = pa.concat_tables(
        [p.labels for p in parts] or [pa.table({})], promote_options="permissive"
    )
    matched = columns.matched_table(table, schemas[0], total, request)
    listing = Listing(tree)

    def fetch(rows: list[int]) -> Iterator[Item]:
        wanted = [
            (part, [row - start for row in rows[bisect_left(rows, start) : bisect_left(rows, end)]])
            for part, start, end in zip(parts, starts, starts[1:], strict=False)
        ]
        for path, of_file in groupby((w for w in wanted if w[1]), key=lambda w: w[0].path):
            for cell in _cells(tree, path, list(of_file), image, whole=not costly):
                yield columns.item_of(cell, partial(listing.item, path))

    firsts = {part.path: start for part, start in zip(parts[::-1], starts[-2::-1], strict=True)}

    def place(row: int) -> tuple[str, int]:
        path = parts[bisect_right(starts, row) - 1].path
        return path, int(row - firsts[path])

    if not costly:
        return Collection(matched, fetch, stored=InShards(tree, paths, place))
    return Collection(
        matched,
        fetch,
        candidates=_affordable(matched.classes, starts, request),
        notes=(SPREAD_NOTE,),
    )


def _is_parquet(path: str) -> bool:
    return path.lower().endswith(".parquet")


def _outline(schema: pa.Schema) -> object:
    return sorted(schema.names), columns.declared_names(schema)


def _survey(
    tree: Tree, path: str, most: int | None, rows_before: int, request: Request
) -> tuple[pa.Schema, list[Part]]:
    """The labels of all row groups, or of `most` that are read without transferring the file."""
    with tree.open(path, whole=most is None or not _is_parquet(path)) as file, parsing(path, file):
        if not _is_parquet(path):
            with pa.memory_map(file.name) as mapped:  # only the pages with labels are touched
                table = pa.ipc.open_stream(mapped).read_all()
                check_rows(path, rows_before + len(table))
                names = columns.label_columns(table.schema, request)
                labels = pa.table({name: table[name].to_pylist() for name in names})
                return table.schema, [Part(path, 0, len(table), labels)]
        parquet = pq.ParquetFile(file, pre_buffer=False)
        names = columns.label_columns(parquet.schema_arrow, request)
        groups = spread(parquet.num_row_groups, most or parquet.num_row_groups)
        sizes = {group: parquet.metadata.row_group(group).num_rows for group in groups}
        check_rows(path, rows_before + sum(sizes.values()))
        return parquet.schema_arrow, [
            Part(path, group, rows, parquet.read_row_group(group, names, use_threads=False))
            for group, rows in sizes.items()
        ]


def _cells(
    tree: Tree, path: str, wanted: list[tuple[Part, list[int]]], column: str, *, whole: bool
) -> Iterator[object]:
    """Reads in small batches, as one row group can hold gigabytes."""
    with tree.open(path, whole=whole) as file, parsing(path):
        parquet = (
            pq.ParquetFile(file, pre_buffer=False, buffer_size=2**23) if _is_parquet(path) else None
        )
        for part, rows in wanted:
            if parquet is None:
                batches = pa.ipc.open_stream(file)
            else:
                batches = parquet.iter_batches(32, [part.group], [column], use_threads=False)
            start = 0
            for batch in batches:
                cells, end = batch.column(column), start + len(batch)
                for row in rows[bisect_left(rows, start) : bisect_left(rows, end)]:
                    yield cells[int(row - start)].as_py()
                if (start := end) > rows[-1]:
                    break


def _affordable(classes: np.ndarray, starts: np.ndarray, request: Request) -> np.ndarray:
    """The rows of a few parts, each chosen for adding most to the classes that have least."""
    counts = {
        part: Counter(
            c for c in classes[starts[part] : starts[part + 1]].tolist() if c != SET_ASIDE
        )
        for part in sampling.generator(request.seed).permutation(len(starts) - 1)
    }
    total = sum(counts.values(), Counter[int]())
    have: Counter[int] = Counter()
    rows: list[int] = []
    while counts and len(rows) < SURPLUS * request.max_images:
        if _suffices(have, total, request.max_images):
            break
        best = max(
            counts,
            key=lambda p: sum(
                1 / (have[c] + 1) - 1 / (have[c] + n + 1) for c, n in counts[p].items()
            ),
        )
        have += counts.pop(best)
        rows += range(starts[best], starts[best + 1])
    return np.array(sorted(rows), dtype=np.int64)


def _suffices(have: Counter[int], total: Counter[int], wanted: int) -> bool:
    """Enough rows, of nearly every class, to come close to an even sample."""
    share = wanted / max(len(total), 1)
    filled, possible = (sum(min(n, share) for n in rows.values()) for rows in (have, total))
    return have.total() >= wanted and filled >= 0.8 * possible and len(have) >= 0.97 * len(total)
