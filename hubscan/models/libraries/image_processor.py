"""Turns a transformers image processor into geometry and a differentiable normalisation.

Processors rescale, offset, normalise twice and swap channels, each in its own way. So the
normalisation is measured on flat colours, and the split is checked against the processor itself.
"""

import copy
import json
import math
import tempfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from huggingface_hub import try_to_load_from_cache
from huggingface_hub.errors import HFValidationError
from PIL import Image
from torch import Tensor

from hubscan.errors import ModelError, UsageError
from hubscan.hub.source import PROCESSOR_FILES
from hubscan.models import limits
from hubscan.models.failures import explained
from hubscan.models.feeds import Feed, feed_by_name, feed_palette, feed_patches
from hubscan.models.files.config import Config, processor_settings
from hubscan.models.preprocessing import Normalisation, Preprocessing

VALUE_STEPS = ("do_rescale", "do_normalize", "include_top", "rescale_offset")


def build_processor(settings: Config | None, config: Any) -> Any:
    """`config` is the model's; older folders leave the processor's class to it."""
    from transformers import AutoImageProcessor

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
    names = [name for name in PROCESSOR_FILES if folder and (folder / name).is_file()]
    files = {name: (folder / name).read_bytes() for name in names if folder}
    if (settings := processor_settings(files)) is None:
        raise UsageError(
            "The model's image processor was not found in its folder or the local cache. "
            "Pass it as processor=."
        )
    return build_processor(settings, config)


def _cached_folder(config: Any) -> Path | None:
    commit = getattr(config, "_commit_hash", None)
    for name in PROCESSOR_FILES:
        try:
            path = try_to_load_from_cache(config.name_or_path, name, revision=commit)
        except HFValidationError:
            return None
        if isinstance(path, str):
            return Path(path).parent
    return None


@dataclass(frozen=True)
class _Geometry:
    processor: Any
    options: dict[str, bool]
    restore_order: list[int]

    def __call__(self, image: Image.Image) -> Tensor:
        pixels = _process(self.processor, image, self.options)[self.restore_order]
        return pixels.round().clamp(0, 255).byte()


def adapt(
    processor: Any, channels: int, input_name: str | None, size: Any = None
) -> tuple[Preprocessing, Feed]:
    """`input_name` is the keyword that the model takes images by; None passes them by position.

    `size` is the one in the model's config, for a processor that leaves resizing to its caller.
    """
    processor = getattr(processor, "image_processor", processor)
    details = {"source": type(processor).__name__, "backend": getattr(processor, "backend", None)}
    with explained("The image processor fails", "Check that it belongs to this model."):
        if hasattr(processor, "max_num_patches"):
            return _for_patches(processor, details)
        if not (
            getattr(processor, "do_resize", True) or getattr(processor, "do_center_crop", False)
        ):
            processor, details = _resizing(processor, size), details | {"resize": "switched on"}
        if getattr(processor, "do_color_quantize", False):
            palette = torch.as_tensor(np.asarray(processor.clusters), dtype=torch.float32)
            options = {"do_color_quantize": False}
            return _split(processor, channels, options, details), partial(feed_palette, palette)
        return _split(processor, channels, {}, details), partial(feed_by_name, input_name)


def _resizing(processor: Any, size: Any) -> Any:
    processor = copy.deepcopy(processor)
    processor.do_resize = True
    if size:
        height, width = (size, size) if isinstance(size, int) else size
        sides = {"height": height, "width": width, "shortest_edge": min(height, width)}
        for name in sides.keys() & dict(processor.size).keys():
            processor.size[name] = sides[name]
    return processor


def _process(processor: Any, image: Image.Image, options: dict[str, bool]) -> Tensor:
    return processor(images=image, return_tensors="pt", **options)["pixel_values"][0].float()


def _split(
    processor: Any, channels: int, options: dict[str, bool], details: dict[str, Any]
) -> Preprocessing:
    if channels == 1:
        options = options | {"do_convert_rgb": False}
    raw = options | {step: False for step in VALUE_STEPS if getattr(processor, step, None)}

    def centre(colour: tuple[int, ...], options: dict[str, bool]) -> Tensor:
        image = Image.new("L" if channels == 1 else "RGB", (64, 64), colour[:channels])
        pixels = _process(processor, image, options).double()
        return pixels[:, pixels.shape[1] // 2, pixels.shape[2] // 2]

    restore_order = centre((50, 100, 150), raw).argsort()
    order = restore_order.argsort().tolist()
    black, white = centre((0, 0, 0), options), centre((255, 255, 255), options)
    std = 1 / (white - black)
    normalise = Normalisation(
        tuple((-black * std).tolist()),
        tuple(std.tolist()),
        None if order == sorted(order) else tuple(order),
    )
    geometry = _Geometry(processor, raw, restore_order.tolist())

    random = np.random.default_rng(0)
    shapes = set()
    for size in ((48, 80), (72, 56)):
        image = Image.fromarray(random.integers(0, 256, (*size, channels), np.uint8).squeeze())
        pixels = geometry(image)
        shapes.add((pixels.shape[1], pixels.shape[2]))
        error = normalise(pixels[None] / 255)[0] - _process(processor, image, options)
        if not error.abs().max() * std.min() <= 1.5 / 255:
            raise ModelError(
                f"{type(processor).__name__} does more than resize, crop and normalise. Pass the "
                "live model to hubscan.check() with mean=, std= and input_size=."
            )
    if len(shapes) == 1:
        return Preprocessing(channels, shapes.pop(), normalise, geometry, details)
    # A scan needs one size. Such processors keep the aspect ratio, so squares all come out alike.
    square = partial(_of_central_square, geometry)
    _, height, width = square(image).shape
    details = details | {"crop": "central square"}
    return Preprocessing(channels, (height, width), normalise, square, details)


def _of_central_square(geometry: _Geometry, image: Image.Image) -> Tensor:
    side = min(image.size)
    left, top = (image.width - side) // 2, (image.height - side) // 2
    return geometry(image.crop((left, top, left + side, top + side)))


def _for_patches(processor: Any, details: dict[str, Any]) -> tuple[Preprocessing, Feed]:
    """SigLIP 2 takes a list of patches. Images get the grid that it gives to a square."""
    side = math.isqrt(processor.max_num_patches) * processor.patch_size
    gain = 255 * processor.rescale_factor if processor.do_rescale else 255
    mean, std = (processor.image_mean, processor.image_std) if processor.do_normalize else (0, 1)
    mean, std = (tuple((np.broadcast_to(v, 3) / gain).tolist()) for v in (mean, std))
    details = details | {"crop": "none; resized to a square"}
    preprocessing = Preprocessing(3, (side, side), Normalisation(mean, std), details=details)
    return preprocessing, partial(feed_patches, processor.patch_size)
