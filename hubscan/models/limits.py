"""What a model may ask for. Every limit lies above what published models need."""

import re
from collections.abc import Sequence
from typing import Any

from hubscan.errors import ModelError

MAX_CLASSES = 200_000
MAX_INPUT_SIDE = 2_048
MAX_PATCHES = 65_536
MAX_CONFIG_BYTES = 32 * 2**20
MAX_CONFIG_NESTING = 16
MAX_LAYERS = 1_024
MAX_DIMENSION = 1_000_000
MAX_TENSORS = 20_000
MAX_PICKLED_VALUES = 2_000_000
MAX_RANK = 4_096
MAX_ELEMENTS = 8 * 10**9
MAX_ACTIVATION_BYTES = 32 * 10**9

REMEDY = "Check the config; hubscan does not scan models beyond its limits."

_LABEL_KEYS = {"id2label", "label2id", "label_names", "label_descriptions", "labels"}
_LIMIT_BY_KEY = (
    # Notes on the training run, which no library reads.
    (re.compile(r"^(data|dataset|train|val|test|total|file)_size$"), None),
    (re.compile(r"^num_(labels|classes)$"), MAX_CLASSES),
    (re.compile(r"(image|img|input|crop|pad)_size$|^size$|_edge$|^resize_short$"), MAX_INPUT_SIDE),
    (re.compile(r"^(height|width|size_divisor)$"), MAX_INPUT_SIDE),
    (re.compile(r"^max_num_patches$"), MAX_PATCHES),
    (re.compile(r"(^|_)(depths?|layers?|blocks?|repeats|stages)$|^depth_|_per_block$"), MAX_LAYERS),
    (
        re.compile(r"(size|dim|channel|width|head|token|embd|embed|position|latent)s?"),
        MAX_DIMENSION,
    ),
)


def check_classes(count: int) -> None:
    if count > MAX_CLASSES:
        raise ModelError(f"The model has {count:,} classes; the limit is {MAX_CLASSES:,}. {REMEDY}")
    if count < 1:
        raise ModelError(
            "The model is a backbone with no classification head. "
            "Scan a classifier that was fine-tuned from it."
        )


def check_input_size(size: Sequence[float]) -> None:
    if not all(1 <= side <= MAX_INPUT_SIDE for side in size):
        shown = " x ".join(f"{side:g}" for side in size)
        raise ModelError(
            f"The model works on images of {shown} px; the limit is 1 to {MAX_INPUT_SIDE:,} px "
            f"a side. {REMEDY}"
        )


def check_crop(size: Sequence[int], crop_fraction: float) -> None:
    """Images are enlarged by the inverse of the fraction before they are cropped."""
    if not 0.25 <= crop_fraction <= 4:
        raise ModelError(f"crop_pct is {crop_fraction}; the limit is 0.25 to 4. {REMEDY}")
    check_input_size(size)


def check_patches(side: object, patch: object) -> None:
    """Attention costs the square of the patch count, however small the weights are."""
    side, patch = (v[0] if isinstance(v, list | tuple) and v else v for v in (side, patch))
    if isinstance(side, int) and isinstance(patch, int) and side**2 > MAX_PATCHES * patch**2:
        raise ModelError(
            f"{side} px images in {patch} px patches pass the limit of {MAX_PATCHES:,} patches. "
            + REMEDY
        )


def too_deep(name: str) -> ModelError:
    return ModelError(f"{name} is nested past the limit of {MAX_CONFIG_NESTING} levels. {REMEDY}")


def check_nesting(value: Any, name: str, depth: int = 1) -> None:
    if depth > MAX_CONFIG_NESTING:
        raise too_deep(name)
    for child in value.values() if isinstance(value, dict) else value:
        if isinstance(child, dict | list):
            check_nesting(child, name, depth + 1)


def check_numbers(value: Any, name: str, key: str = "") -> None:
    """Libraries build lists as long as these numbers before they allocate any weight."""
    if key in _LABEL_KEYS:
        if isinstance(value, dict | list) and len(value) > MAX_CLASSES:
            check_classes(len(value))
    elif isinstance(value, dict):
        for child_key, child in value.items():
            check_numbers(child, name, child_key)
    elif isinstance(value, list):
        for child in value:
            check_numbers(child, name, key)
    elif isinstance(value, int | float):
        limit = next((limit for keys, limit in _LIMIT_BY_KEY if keys.search(key)), None)
        if limit is not None and value > limit:
            raise ModelError(f"{name} sets {key} to {value:,}; the limit is {limit:,}. {REMEDY}")
