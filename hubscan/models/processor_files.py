"""Finds the image processor that belongs to a transformers model."""

import json
import tempfile
from pathlib import Path
from typing import Any

from huggingface_hub import try_to_load_from_cache
from huggingface_hub.errors import HFValidationError

from hubscan.errors import ModelError, UsageError
from hubscan.models import limits
from hubscan.models.config import Config, read_settings
from hubscan.models.failures import explained

FILES = ("processor_config.json", "preprocessor_config.json")


def processor_settings(folder: Path) -> Config | None:
    combined, single = (folder / name for name in FILES)
    if combined.is_file():
        nested = read_settings(combined).get("image_processor")
        if isinstance(nested, dict):
            return nested
    return read_settings(single) if single.is_file() else None


def read_processor(folder: Path, config: Any) -> Any:
    """`config` is the model's; older folders leave the processor's class to it."""
    from transformers import AutoImageProcessor

    settings = processor_settings(folder)
    if settings is None:
        raise ModelError(
            "There is no preprocessor_config.json, so the model's preprocessing is unknown. "
            "Save its image processor into the same folder."
        )
    with (
        explained("preprocessor_config.json cannot be used", "Save the image processor again."),
        tempfile.TemporaryDirectory() as clean,
    ):
        limits.check_crop((), settings.get("crop_pct") or 1)
        # The library sees only what has been checked, and no byte-order mark.
        Path(clean, "preprocessor_config.json").write_text(json.dumps(settings))
        return AutoImageProcessor.from_pretrained(
            clean, config=config, trust_remote_code=False, local_files_only=True
        )


def find_processor(config: Any) -> Any:
    """The processor of a live model, from its folder or the local cache. Makes no request."""
    origin = config.name_or_path
    folder = Path(origin) if origin and Path(origin).is_dir() else _cached_folder(config)
    if folder is None or processor_settings(folder) is None:
        raise UsageError(
            "The model's image processor was not found in its folder or the local cache. "
            "Pass it as processor=."
        )
    return read_processor(folder, config)


def _cached_folder(config: Any) -> Path | None:
    commit = getattr(config, "_commit_hash", None)
    for name in FILES:
        try:
            path = try_to_load_from_cache(config.name_or_path, name, revision=commit)
        except HFValidationError:
            return None
        if isinstance(path, str):
            return Path(path).parent
    return None
