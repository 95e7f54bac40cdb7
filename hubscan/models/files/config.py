"""Reads a model folder's JSON files and decides which library they are for."""

import json
import posixpath
from pathlib import Path
from typing import Any, Literal

from hubscan.errors import ModelError
from hubscan.hub.model_source import ModelSource
from hubscan.hub.source import PROCESSOR_FILES, settings_files
from hubscan.hub.weights import LFS_POINTER
from hubscan.models import limits
from hubscan.models.failures import explained

Config = dict[str, Any]
SettingsFiles = dict[str, bytes]
"""By their names without the folder."""


def read_file(source: ModelSource, name: str) -> bytes:
    content = source.read(name)
    if content[:64].removeprefix(b"\xef\xbb\xbf").startswith(LFS_POINTER):
        raise ModelError(
            f"{name} is a Git LFS pointer, not the file itself. Run `git lfs pull`, "
            "or set `lfs: true` on actions/checkout."
        )
    return content


def read_small(source: ModelSource, name: str) -> bytes:
    with explained(f"{name} cannot be read", "Repair it or download it again."):
        if (size := (source.folder / name).stat().st_size) > limits.MAX_CONFIG_BYTES:
            raise ModelError(
                f"{name} has {size:,} bytes; the limit is {limits.MAX_CONFIG_BYTES:,}. "
                + limits.REMEDY
            )
        return read_file(source, name)


def read_settings(source: ModelSource, path: str) -> SettingsFiles:
    """Those that go with the weights at `path`."""
    names = settings_files(source, path)
    return {posixpath.basename(name): read_small(source, name) for name in names}


def parse_json(text: bytes, name: str) -> Config:
    """Accepts a byte-order mark and UTF-16, as Windows editors write them."""
    with explained(f"{name} cannot be read as JSON", "Repair it or download it again."):
        try:
            content = json.loads(text)
        except RecursionError:
            raise limits.too_deep(name) from None
    if not isinstance(content, dict):
        raise ModelError(f"{name} does not hold a JSON object. Repair it.")
    limits.check_nesting(content, name)
    return content


def parse_settings(files: SettingsFiles, name: str) -> Config:
    """A file that configures a model or its processor."""
    config = parse_json(files[name], name)
    if config.get("auto_map"):
        raise ModelError(
            f"{name} points to the repo's own code (auto_map), which hubscan never runs. If "
            "you trust that code, load the model yourself and pass it to hubscan.check()."
        )
    limits.check_numbers(config, name)
    return config


def model_config(files: SettingsFiles, folder: Path) -> Config:
    if "config.json" in files:
        return parse_settings(files, "config.json")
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


def processor_settings(files: SettingsFiles) -> Config | None:
    single, combined = PROCESSOR_FILES
    if combined in files:
        nested = parse_settings(files, combined).get("image_processor")
        if isinstance(nested, dict):
            return nested
    return parse_settings(files, single) if single in files else None
