"""Writes data that the caller holds in memory, in a form that `load_dataset` reads."""

import json
import shutil
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from torch.utils.data import DataLoader

from hubscan.data.decode import as_file
from hubscan.data.readers import hf_dataset, torch_dataset
from hubscan.data.source import ImageSource
from hubscan.data.trees.tree import parsing
from hubscan.data.writers.packed import BATCH_ROWS

ONLY_IMAGES = (
    "The copy holds only the images and labels that were read, with tensors as 8-bit PNG files. "
    "`datasets.load_dataset` opens it."
)


def folder_of(data: Any) -> Path | None:
    """Where a torchvision ImageFolder lies."""
    dataset = _dataset(data)
    return Path(dataset.root) if torch_dataset.is_stock_folder(dataset) else None


def write(source: ImageSource, dropped: list[int], folder: Path) -> tuple[str, ...]:
    data, kept = _dataset(source.data), sorted(set(range(len(source))) - set(dropped))
    if root := folder_of(data):
        for file in (Path(data.samples[row][0]) for row in kept):
            (target := folder / file.relative_to(root)).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, target)
        return ()
    split = source.split or "train"
    parts = data if isinstance(data, dict) else {split: data}
    (folder / "data").mkdir()
    if hf_dataset.is_dataset(data) and hasattr(parts[split], "select"):
        for name, part in parts.items():
            own = part.select(kept, keep_in_memory=True) if name == split else part
            _write_split(own, str(name), folder)
        return ()
    _write_images(source, kept, folder / "data" / f"{split}-00000-of-00001.parquet")
    return (ONLY_IMAGES,)


def _dataset(data: Any) -> Any:
    return data.dataset if isinstance(data, DataLoader) else data


def _write_split(dataset: Any, name: str, folder: Path) -> None:
    """`save_to_disk` embeds the image files, but `load_dataset` wants other names."""
    with parsing(f"The split {name}"):
        dataset.with_format(None).save_to_disk(str(saved := folder / "saved"))
    for shard in saved.glob("*.arrow"):
        shard.rename(folder / "data" / (name + shard.name.removeprefix("data")))
    shutil.rmtree(saved)


def _write_images(source: ImageSource, kept: list[int], file: Path) -> None:
    """The labels keep the numbers or names that the source gives them."""
    stored, column = source.stored_rows(kept), source.collection.labels.column
    values: list[Any] = []
    features: dict[str, Any] = {"image": {"_type": "Image"}}
    if column and column.kind == "declared":
        values = list(range(len(column.names)))
        features["label"] = {"_type": "ClassLabel", "names": column.names}
    elif column:
        values = list(map(int if column.kind == "indices" else str, column.names))
    label = pa.string() if column and column.kind == "found" else pa.int64()
    image = pa.struct({"bytes": pa.binary(), "path": pa.string()})
    info = {"huggingface": json.dumps({"info": {"features": features}})}
    schema = pa.schema({"image": image, "label": label}, info)

    def examples() -> Iterator[dict[str, Any]]:
        for row, item in zip(stored, source.collection.fetch(stored), strict=True):
            if isinstance(content := as_file(item), bytes):
                code = column.codes[row] if column else -1
                yield {"image": {"bytes": content}, "label": values[code] if code >= 0 else None}

    with pq.ParquetWriter(file, schema) as writer:
        remaining = examples()
        while batch := list(islice(remaining, BATCH_ROWS)):
            writer.write_table(pa.Table.from_pylist(batch, schema))
