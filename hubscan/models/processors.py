"""Splits a transformers image processor into geometry and a differentiable normalisation.

Processors rescale, offset, normalise twice and swap channels, each in its own way. So the
normalisation is measured on flat colours, and the split is checked against the processor itself.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

from hubscan.errors import ModelError
from hubscan.models.classifier import Feed
from hubscan.models.failures import explained
from hubscan.models.preprocessing import Normalisation, Preprocessing

VALUE_STEPS = ("do_rescale", "do_normalize", "include_top", "rescale_offset")
PALETTE_SOFTNESS = 0.05


@dataclass(frozen=True)
class _Geometry:
    processor: Any
    options: dict[str, bool]
    restore_order: list[int]

    def __call__(self, image: Image.Image) -> Tensor:
        pixels = _process(self.processor, image, self.options)[self.restore_order]
        return pixels.round().clamp(0, 255).byte()


def adapt(processor: Any, channels: int, input_name: str | None) -> tuple[Preprocessing, Feed]:
    """`input_name` is the keyword that the model takes images by; None passes them by position."""
    processor = getattr(processor, "image_processor", processor)
    details = {"source": type(processor).__name__, "backend": getattr(processor, "backend", None)}
    with explained("The image processor fails", "Check that it belongs to this model."):
        if hasattr(processor, "max_num_patches"):
            return _for_patches(processor, details)
        if getattr(processor, "do_color_quantize", False):
            palette = torch.as_tensor(np.asarray(processor.clusters), dtype=torch.float32)
            options = {"do_color_quantize": False}
            return _split(processor, channels, options, details), partial(_feed_palette, palette)
        return _split(processor, channels, {}, details), partial(feed_by_name, input_name)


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
    if not getattr(processor, "do_resize", True):
        raise ModelError(
            "The image processor does not resize, so the model's input size is unknown. "
            "Set do_resize and size in it."
        )
    square = partial(_of_central_square, geometry)
    _, height, width = square(image).shape
    details = details | {"crop": "central square"}
    return Preprocessing(channels, (height, width), normalise, square, details)


def _of_central_square(geometry: _Geometry, image: Image.Image) -> Tensor:
    side = min(image.size)
    left, top = (image.width - side) // 2, (image.height - side) // 2
    return geometry(image.crop((left, top, left + side, top + side)))


def feed_by_name(name: str | None, module: nn.Module, inputs: Tensor) -> Any:
    return module(inputs) if name is None else module(**{name: inputs})


def _for_patches(processor: Any, details: dict[str, Any]) -> tuple[Preprocessing, Feed]:
    """SigLIP 2 takes a list of patches. Images get the grid that it gives to a square."""
    side = math.isqrt(processor.max_num_patches) * processor.patch_size
    gain = 255 * processor.rescale_factor if processor.do_rescale else 255
    mean, std = (processor.image_mean, processor.image_std) if processor.do_normalize else (0, 1)
    mean, std = (tuple((np.broadcast_to(v, 3) / gain).tolist()) for v in (mean, std))
    details = details | {"crop": "none; resized to a square"}
    preprocessing = Preprocessing(3, (side, side), Normalisation(mean, std), details=details)
    return preprocessing, partial(_feed_patches, processor.patch_size)


def _feed_patches(patch: int, module: nn.Module, inputs: Tensor) -> Any:
    grid = inputs.unfold(2, patch, patch).unfold(3, patch, patch).permute(0, 2, 3, 4, 5, 1)
    count, rows, columns = grid.shape[:3]
    return module(
        pixel_values=grid.reshape(count, rows * columns, -1),
        pixel_attention_mask=inputs.new_ones(count, rows * columns, dtype=torch.int32),
        spatial_shapes=torch.tensor([[rows, columns]] * count, device=inputs.device),
    )


def _feed_palette(palette: Tensor, module: Any, inputs: Tensor) -> Any:
    """ImageGPT takes each pixel's nearest palette colour. Gradients follow a soft choice."""
    palette = palette.to(inputs.device)
    colours = inputs.flatten(2).transpose(1, 2)
    closeness = 2 * colours @ palette.T - palette.square().sum(1)
    table = module.get_input_embeddings().weight[: len(palette)]
    soft = (closeness / PALETTE_SOFTNESS).softmax(2) @ table.detach()
    return module(inputs_embeds=table[closeness.argmax(2)] + (soft - soft.detach()))
