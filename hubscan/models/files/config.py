"""Reads a model folder's JSON files and decides which library they are for."""

import json
from pathlib import Path
from typing import Any, Literal

from hubscan.errors import ModelError
from hubscan.hub.source import PROCESSOR_FILES
from hubscan.hub.weights import LFS_POINTER
from hubscan.models import limits
from hubscan.models.failures import explained

Config = dict[str, Any]


def refuse_lfs_pointer(path: Path) -> None:
    with path.open("rb") as file:
        if file.read(64).removeprefix(b"\xef\xbb\xbf").startswith(LFS_POINTER):
            raise ModelError(
                f"{path.name} is a Git LFS pointer, not the file itself. Run `git lfs pull`, "
                "or set `lfs: true` on actions/checkout."
            )


def read_json(path: Path) -> Config:
    """Accepts a byte-order mark and UTF-16, as Windows editors write them."""
    with explained(f"{path.name} cannot be read as JSON", "Repair it or download it again."):
        if (size := path.stat().st_size) > limits.MAX_CONFIG_BYTES:
            raise ModelError(
                f"{path.name} has {size:,} bytes; the limit is {limits.MAX_CONFIG_BYTES:,}. "
                + limits.REMEDY
            )
        refuse_lfs_pointer(path)
        try:
            content = json.loads(path.read_bytes())
        except RecursionError:
            raise limits.too_deep(path.name) from None
    if not isinstance(content, dict):
        raise ModelError(f"{path.name} does not hold a JSON object. Repair it.")
    limits.check_nesting(content, path.name)
    return content


def read_settings(path: Path) -> Config:
    """A file that configures a model or its processor."""
    config = read_json(path)
    if config.get("auto_map"):
        raise ModelError(
            f"{path.name} points to the repo's own code (auto_map), which hubscan never runs. If "
            "you trust that code, load the model yourself and pass it to hubscan.check()."
        )
    limits.check_numbers(config, path.name)
    return config


def read_config(folder: Path) -> Config:
    if (folder / "config.json").is_file():
        return read_settings(folder / "config.json")
    if (folder / "open_clip_config.json").is_file():
        raise ModelError(
            "This is an OpenCLIP model, which gives embeddings and has no classes. "
            "Scan a classifier that was fine-tuned from it."
        )
    raise ModelError(
        "There is no config.json in the model's folder. Save the model with timm or transformers, "
        "or pass the live module to hubscan.check()."
    )


def library_of(config: Config) -> Literal["timm", "transformers"]:
    """TimmWrapper folders hold a timm model, and timm's own code is what runs it."""
    if config.get("model_type", "timm_wrapper") == "timm_wrapper" and "architecture" in config:
        return "timm"
    if isinstance(config.get("model_type"), str) and config["model_type"] != "timm_wrapper":
        return "transformers"
    raise ModelError(
        "config.json has neither timm's `architecture` nor transformers' `model_type`. "
        "Save the model with one of the two, or pass the live module to hubscan.check()."
    )


def is_multi_label(problem_type: object) -> bool:
    """transformers also sets this mark when it is given soft labels, as mixup makes them."""
    if problem_type not in (None, "single_label_classification", "multi_label_classification"):
        raise ModelError(
            f"The model has a {problem_type} head. hubscan scans classifiers that pick one class "
            "an image."
        )
    return problem_type == "multi_label_classification"


def processor_settings(folder: Path) -> Config | None:
    single, combined = (folder / name for name in PROCESSOR_FILES)
    if combined.is_file():
        nested = read_settings(combined).get("image_processor")
        if isinstance(nested, dict):
            return nested
    return read_settings(single) if single.is_file() else None
