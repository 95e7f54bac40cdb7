"""The real images behind the zoo, in three parts that never overlap."""

import gzip
import io
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import torch
from PIL import Image
from torch import Tensor

from benchmarks.places import FASHION

Labelled = tuple[Tensor, Tensor]


@dataclass(frozen=True)
class Task:
    """`train` makes the model, the scanner gets `reference`, and `score` judges both."""

    train: Labelled
    reference: Labelled
    score: Labelled


@cache
def read_photos(path: Path, side: int | None = None, step: int = 1) -> Labelled:
    """Equally sized square images as uint8 NCHW, with their labels."""
    cells, labels = (column.to_pylist()[::step] for column in pq.read_table(path).columns)
    images = [Image.open(io.BytesIO(cell["bytes"])).convert("RGB") for cell in cells]
    pixels = np.stack([image.resize((side, side)) if side else image for image in images])
    return torch.from_numpy(pixels).permute(0, 3, 1, 2), torch.tensor(labels)


def read_parquet(path: Path) -> Labelled:
    """The same as floats in [0, 1]."""
    images, labels = read_photos(path)
    return images / 255, labels


@cache
def read_fashion(part: str) -> Labelled:
    """The `train` or `t10k` part of Fashion-MNIST, from its original IDX files."""
    pixels = gzip.decompress((FASHION / f"{part}-images-idx3-ubyte.gz").read_bytes())
    labels = gzip.decompress((FASHION / f"{part}-labels-idx1-ubyte.gz").read_bytes())
    images = np.frombuffer(pixels, np.uint8, offset=16).reshape(-1, 1, 28, 28)
    return torch.tensor(images) / 255, torch.tensor(list(labels[8:]))


def _cut(data: Labelled, share: float) -> tuple[Labelled, Labelled]:
    order = torch.randperm(len(data[1]), generator=torch.Generator().manual_seed(0))
    first, rest = order[: int(share * len(order))], order[int(share * len(order)) :]
    return (data[0][first], data[1][first]), (data[0][rest], data[1][rest])


def _parts(name: str, shared: Path) -> tuple[Labelled, Labelled]:
    folder = shared / "data"
    if name == "fashion":
        return _cut(read_fashion("train"), 0.4)[0], _cut(read_fashion("t10k"), 0.4)[0]
    if name in ("cifar10", "gtsrb"):
        train, test = (read_parquet(folder / f"{name}-{s}.parquet") for s in ("train", "test"))
        return train, test
    return _cut(read_parquet(folder / f"{name}.parquet"), 0.6 if name.endswith("10") else 0.7)


def load_task(name: str, classes: int, seed: int, shared: Path) -> Task:
    """A data set, narrowed to `classes` of its classes where it has more."""
    train, test = _parts(name, shared)
    counts = train[1].bincount()
    if classes < len(counts):
        pool = counts.argsort(descending=True, stable=True)[:10]
        order = torch.randperm(len(pool), generator=torch.Generator().manual_seed(seed))
        chosen = pool[order[:classes]]
        renumber = torch.full_like(counts, -1).index_put((chosen,), torch.arange(classes))
        train, test = (
            (x[renumber[y] >= 0], renumber[y][renumber[y] >= 0]) for x, y in (train, test)
        )
    return Task(train, *_cut(test, 2 / 3))
