"""Loads reference images from whatever the caller has."""

import os
import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from hubscan.data import address, gather, splits
from hubscan.data.agreement import Predict, settled
from hubscan.data.collection import NO_LABELS, Collection, Request
from hubscan.data.decode import Unreadable
from hubscan.data.labels import ORDERS
from hubscan.data.readers import hf_dataset, stream, tensors, torch_dataset
from hubscan.data.reference import ReferenceSet
from hubscan.data.source import ImageSource
from hubscan.data.trees.tree import spread
from hubscan.errors import UsageError
from hubscan.models.failures import type_of
from hubscan.models.preprocessing import Preprocessing


def load_reference(
    data: Any,
    preprocessing: Preprocessing,
    labels: tuple[str, ...],
    *,
    predict: Predict | None = None,
    **options: Any,
) -> ReferenceSet:
    """A seeded sample across the classes. `labels` are the model's class names.

    `options` are the fields of a `Request`. With `label_column="none"` the data's labels are
    ignored. `predict` is asked about a few images where the labels can be read in several ways.
    """
    request = _request(labels, **options)
    if request.max_images < 1:
        raise UsageError(f"The number of images is {request.max_images}. Ask for at least one.")
    with _seeded(request.seed), request.resources:
        collection = settled(_open(data, request), preprocessing, request, predict)
        return gather.gather(collection, preprocessing, request)


@contextmanager
def open_source(
    data: Any,
    preprocessing: Preprocessing,
    labels: tuple[str, ...] = (),
    *,
    predict: Predict | None = None,
    **options: Any,
) -> Iterator[ImageSource]:
    """Every image of one split, by default the training split. See `load_reference`.

    Without `labels`, the classes are the data's own.
    """
    request = _request(labels, **options, max_images=sys.maxsize, training=True, every=True)
    with request.resources:
        with _seeded(request.seed):
            collection = settled(_open(data, request), preprocessing, request, predict)
        if not len(collection.labels.classes):
            raise gather.nothing_readable(collection, {})
        source = ImageSource(
            data, collection, preprocessing, request.classes, lambda at: _seeded(request.seed + at)
        )
        probes = source.batches(4, spread(len(source), gather.DEPTH_PROBES))
        gather.refuse_black(image for batch in probes for image in batch.pixels)
        yield source


def example_pixels(data: Any, **options: Any) -> Tensor:
    """Up to four images at their own size, as float NCHW in [0, 1]."""
    request = _request((), **options, max_images=32, label_column=NO_LABELS, peek=True)
    with _seeded(0), request.resources:
        collection = _open(data, request)
        rows = gather.sample(collection, request)
        results = [image for _, image in gather.Reader(collection, None).read(rows)]
    images = [image for image in results if isinstance(image, Tensor)]
    if not images:
        pairs = zip(rows, results, strict=True)
        skipped = {row: why for row, why in pairs if isinstance(why, Unreadable)}
        raise gather.nothing_readable(collection, skipped)
    shape = max((image.shape for image in images), key=lambda shape: shape[0])
    alike = [image for image in images if image.shape == shape][:4]
    return torch.stack([image if image.is_floating_point() else image / 255 for image in alike])


def _request(labels: tuple[str, ...], label_column: str | None = None, **options: Any) -> Request:
    """Parts `folders:alphabetical` into the source of the labels and the order of the classes."""
    column, colon, order = (label_column or "").rpartition(":")
    if colon and order in ORDERS:
        return Request(tuple(labels), label_column=column or None, order=order, **options)
    return Request(tuple(labels), label_column=label_column, **options)


def _open(data: Any, request: Request) -> Collection:
    collection = _read(data, request)
    return replace(collection, origin=collection.origin or _origin(data))


def _read(data: Any, request: Request) -> Collection:
    if isinstance(data, str | os.PathLike):
        return address.read(data, request)
    if isinstance(data, DataLoader):
        data = data.dataset
    if hf_dataset.is_dataset(data):
        return hf_dataset.read(data, request)
    splits.refuse(request.split)
    if isinstance(data, IterableDataset):
        return stream.read_examples(data, request)
    if tensors.is_array(data):
        return tensors.read(data, None, request)
    if _is_pair(data):
        return tensors.read(data[0], data[1], request)
    if hasattr(data, "__getitem__") and hasattr(data, "__len__") and not isinstance(data, dict):
        return torch_dataset.read(data, request)
    raise UsageError(
        f"The data is {type_of(data)}. Pass a Hub dataset id, a path, a datasets.Dataset, "
        "a torch Dataset or a pair of tensors (images, labels)."
    )


def _is_pair(data: Any) -> bool:
    if not (isinstance(data, tuple | list) and len(data) == 2):
        return False
    images, labels = data
    if isinstance(images, tuple | list):
        return bool(images) and all(map(torch_dataset.is_image, images))
    return tensors.is_array(images) and (images.ndim == 4 or getattr(labels, "ndim", 0) < 2)


def _origin(data: Any) -> str:
    if isinstance(data, str | os.PathLike):
        return str(data)
    return "tensors" if tensors.is_array(data) or _is_pair(data) else type_of(data)


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """A dataset's random transforms repeat with the seed and leave the caller's state alone."""
    python_state, numpy_state = random.getstate(), np.random.get_state()
    try:
        with torch.random.fork_rng(devices=[]), torch.inference_mode(False):
            random.seed(seed)
            np.random.seed(seed % 2**32)
            torch.default_generator.manual_seed(seed % 2**64)
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)
