"""A torch Dataset, or any sequence of images or of (image, label) pairs."""

import os
from bisect import bisect_right
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from torch.utils.data import ConcatDataset, Subset

from hubscan import progress
from hubscan.data import labels, sampling
from hubscan.data.collection import Collection, Request
from hubscan.data.columns import LABEL_NAME, existing
from hubscan.data.decode import Item, Unreadable
from hubscan.data.readers import tensors
from hubscan.errors import DataError, HubscanError

SURVEY = 2
"""Where labels only come with their images, this many times the sample is read to choose it."""


def read(dataset: Any, request: Request) -> Collection:
    rows = list(range(len(dataset)))
    targets: list[int | str | None] | None
    targets = _listed_targets(dataset, request) if request.wants_labels else [None] * len(rows)
    if targets is None:
        chosen = sampling.generator(request.seed).permutation(len(rows))
        rows, targets = sorted(chosen[: SURVEY * request.max_images].tolist()), []
        with progress.task("Reading labels", len(rows)) as advance:
            for row in rows:
                targets.append(_example(dataset, row, request)[1])
                advance(1)
    column = _column([_part_of(dataset, row)[0] for row in rows], targets)

    def fetch(wanted: list[int]) -> Iterator[Item]:
        return (_example(dataset, rows[row], request)[0] for row in wanted)

    matched = labels.match(column, request.classes, request.order)
    return Collection(matched, fetch, lambda row: _path_of(dataset, rows[row]), np.array(rows))


def unpack(example: Any, request: Request) -> tuple[Item, int | str | None]:
    """The image and the label in a tuple, a dict or a bare image."""
    label = None
    if isinstance(example, Mapping):
        keys = list(map(str, example))
        usual: list[str] = [key for key in ("image", "img", "pixel_values", "x") if key in keys]
        images = usual or [key for key in keys if is_image(example.get(key))] or ["image"]
        image = example[existing(request.image_column or images[0], keys)]
        key = request.label_column or next(filter(LABEL_NAME.fullmatch, keys), None)
        if key is not None and request.wants_labels:
            label = example[existing(key, keys)]
    elif isinstance(example, tuple | list) and example:
        image, label = example[0], example[1] if example[1:] and request.wants_labels else None
    else:
        image = example
    if isinstance(image, str | os.PathLike):
        image = Path(image)
    elif not is_image(image):
        raise DataError(
            f"The dataset yields {type(image).__name__} where an image should be. "
            "Yield (image, label), with a tensor or a PIL image."
        )
    return image, tensors.label_of(label)


def is_image(value: Any) -> bool:
    return isinstance(value, Image.Image | bytes) or (tensors.is_array(value) and value.ndim >= 2)


def is_stock_folder(dataset: Any) -> bool:
    """Whether it is torchvision's own ImageFolder, whose files and labels are the whole truth."""
    kind = type(dataset)
    is_stock = (kind.__module__, kind.__name__) == ("torchvision.datasets.folder", "ImageFolder")
    return is_stock and dataset.target_transform is None


def _example(dataset: Any, row: int, request: Request) -> tuple[Item, int | str | None]:
    """The dataset's own code opens the file, so a damaged one fails here."""
    part, at = _part_of(dataset, row)
    if request.training and is_stock_folder(part):  # its transform would crop and normalise
        return Path(part.samples[at][0]), part.samples[at][1] if request.wants_labels else None
    try:
        return unpack(dataset[row], request)
    except HubscanError:
        raise
    except Exception as error:
        return Unreadable(f"{type(error).__name__}: {' '.join(str(error).split()):.120}"), None


def _listed_targets(dataset: Any, request: Request) -> list[int | str | None] | None:
    """torchvision's datasets list their labels, which spares reading every image."""
    if isinstance(dataset, Subset):
        targets = _listed_targets(dataset.dataset, request)
        return None if targets is None else [targets[row] for row in dataset.indices]
    if isinstance(dataset, ConcatDataset):
        lists = [_listed_targets(part, request) for part in dataset.datasets]
        return None if None in lists else [target for own in lists for target in own or ()]
    listed = getattr(dataset, "targets", None)
    if listed is None or getattr(dataset, "target_transform", None):
        return None
    targets = list(map(tensors.label_of, listed))
    if len(targets) != len(dataset):
        return None
    probed = range(0, len(targets), len(targets) // 8 + 1)
    agree = all(_example(dataset, row, request)[1] in (targets[row], None) for row in probed)
    return targets if agree else None


def _part_of(dataset: Any, row: int) -> tuple[Any, int]:
    """The dataset and the row that a row comes from, below any subsets and concatenations."""
    if isinstance(dataset, Subset):
        return _part_of(dataset.dataset, int(dataset.indices[row]))
    if isinstance(dataset, ConcatDataset):
        index = bisect_right(ends := dataset.cumulative_sizes, row := row % len(dataset))
        return _part_of(dataset.datasets[index], row - (ends[index - 1] if index else 0))
    return dataset, row


def _path_of(dataset: Any, row: int) -> str | None:
    """torchvision's folders list their files."""
    part, at = _part_of(dataset, row)
    match getattr(part, "samples", None):
        case list(samples) if len(samples) == len(part) and isinstance(samples[at], tuple):
            return str(path) if isinstance(path := samples[at][0], str | Path) else None
    return None


def _column(parts: list[Any], targets: list[int | str | None]) -> labels.Column:
    """Each row's label counts in the class list of its own part."""
    names = {key: _class_names(part) for key, part in {id(p): p for p in parts}.items()}
    first = next(iter(names.values()), None)
    if all(own == first for own in names.values()):
        return labels.column_of(targets, first) if first else tensors.column_of(targets)
    lookup: dict[int, dict[Any, str]] = {k: dict(enumerate(own or ())) for k, own in names.items()}
    pairs = zip(parts, targets, strict=True)
    return labels.column_of(t if isinstance(t, str) else lookup[id(p)].get(t) for p, t in pairs)


def _class_names(dataset: Any) -> list[str] | None:
    names = getattr(dataset, "classes", None)
    if getattr(dataset, "target_transform", None) or not isinstance(names, list | tuple):
        return None
    return [", ".join(name) if isinstance(name, tuple) else str(name) for name in names]
