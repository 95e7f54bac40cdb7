"""Writes an archive, a parquet file or an Arrow file again, without some of what it holds."""

import copy
import io
import re
import shutil
import tarfile
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Set
from pathlib import Path
from typing import IO

import pyarrow as pa
import pyarrow.parquet as pq

from hubscan.data.trees.archives import is_zip, member_path

BATCH_ROWS = 100
"""The size of row groups that `datasets` gives images."""


def write_parquet(rows: Set[int], original: IO[bytes], target: Path) -> None:
    parquet = pq.ParquetFile(original, pre_buffer=False, buffer_size=2**23)
    with pq.ParquetWriter(target, parquet.schema_arrow) as writer:
        for batch in _without(rows, parquet.iter_batches(BATCH_ROWS, use_threads=False)):
            writer.write_batch(batch)


def write_arrow(rows: Set[int], original: IO[bytes], target: Path) -> None:
    reader = pa.ipc.open_stream(original)
    with target.open("xb") as file, pa.ipc.new_stream(file, reader.schema) as writer:
        for batch in _without(rows, reader):
            writer.write_batch(batch)


def write_shard(keys: Set[str], original: IO[bytes], target: Path) -> None:
    """An example of a WebDataset is every member whose name is its key and a suffix."""

    def is_dropped(name: str) -> bool:
        return any(name[: dot.start()] in keys for dot in re.finditer(r"\.", name))

    _write_tar(original, target, is_dropped, lambda _: None)


def write_archive(
    path: str, changed: Mapping[str, bytes | None], original: IO[bytes], target: Path
) -> None:
    """`changed` has a member's new content, or None to leave it out."""

    def is_dropped(name: str) -> bool:
        return changed.get(member_path(path, name), b"") is None

    write = _write_zip if is_zip(path) else _write_tar
    write(original, target, is_dropped, lambda name: changed.get(member_path(path, name)))


Dropped = Callable[[str], bool]
Replaced = Callable[[str], bytes | None]


def _write_zip(original: IO[bytes], target: Path, is_dropped: Dropped, replaced: Replaced) -> None:
    with zipfile.ZipFile(original) as old, zipfile.ZipFile(target, "x") as new:
        for member in old.infolist():
            if (content := replaced(member.filename)) is not None:
                new.writestr(copy.copy(member), content)
            elif not is_dropped(member.filename):
                with old.open(member) as source, new.open(copy.copy(member), "w") as sink:
                    shutil.copyfileobj(source, sink)


def _write_tar(original: IO[bytes], target: Path, is_dropped: Dropped, replaced: Replaced) -> None:
    with (
        tarfile.open(fileobj=original, mode="r|*") as old,
        tarfile.open(target, "x:gz" if target.name.lower().endswith("gz") else "x") as new,
    ):
        for member in old:
            if (content := replaced(member.name)) is not None:
                shorter = copy.copy(member)
                shorter.size = len(content)
                new.addfile(shorter, io.BytesIO(content))
            elif not is_dropped(member.name):
                new.addfile(member, old.extractfile(member) if member.isfile() else None)


def _without(rows: Set[int], batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    start = 0
    for batch in batches:
        if any(kept := [row not in rows for row in range(start, start + len(batch))]):
            yield batch.filter(kept)
        start += len(batch)
