"""Images that the caller holds in a tensor, an array or a list."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from hubscan.data import labels
from hubscan.data.collection import Collection, Request
from hubscan.errors import DataError


def read(images: Any, targets: Any, request: Request) -> Collection:
    if hasattr(images, "shape") and len(images.shape) != 4:
        raise DataError(
            f"Images have the shape {tuple(images.shape)}. Pass (images, 1 or 3, height, width)."
        )
    matched = labels.unlabelled(len(images))
    if targets is not None and request.wants_labels:
        values = targets.tolist() if hasattr(targets, "tolist") else targets
        if not isinstance(values, list | tuple | range) or len(values) != len(images):
            raise DataError(
                f"There are {len(images):,} images, but the labels have the shape "
                f"{tuple(np.shape(values))}. Pass one class index for each image."
            )
        matched = labels.match(
            column_of(list(map(label_of, values))), request.classes, request.order
        )
    return Collection(matched, lambda rows: (images[row] for row in rows))


def label_of(value: Any) -> int | str | None:
    """A class index or name from a number, text, or a tensor that holds one number."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list) and len(value) == 1:
        value = value[0]
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, int) or (isinstance(value, float) and value.is_integer()):
        return max(int(value), -1)
    raise DataError(
        f"A label is {value!r:.40}. Pass one class index for each image; for one-hot labels, "
        "their argmax."
    )


def column_of(values: list[int | str | None]) -> labels.Column:
    """Numbers from Python are the model's indices, whatever its classes are called."""
    column = labels.column_of(values)
    return column if any(isinstance(v, str) for v in values) else replace(column, kind="indices")


def is_array(data: object) -> bool:
    return isinstance(data, torch.Tensor | np.ndarray)
