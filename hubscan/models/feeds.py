"""The ways to call a module on images, and to find the scores in what it returns."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from hubscan.errors import ModelError

Feed = Callable[[nn.Module, Tensor], Any]
"""Calls a module on normalised images."""

PALETTE_SOFTNESS = 0.05


def feed_directly(module: nn.Module, inputs: Tensor) -> Any:
    return module(inputs)


def feed_by_name(name: str | None, module: nn.Module, inputs: Tensor) -> Any:
    return module(inputs) if name is None else module(**{name: inputs})


def feed_patches(patch: int, module: nn.Module, inputs: Tensor) -> Any:
    grid = inputs.unfold(2, patch, patch).unfold(3, patch, patch).permute(0, 2, 3, 4, 5, 1)
    count, rows, columns = grid.shape[:3]
    return module(
        pixel_values=grid.reshape(count, rows * columns, -1),
        pixel_attention_mask=inputs.new_ones(count, rows * columns, dtype=torch.int32),
        spatial_shapes=torch.tensor([[rows, columns]] * count, device=inputs.device),
    )


def feed_palette(palette: Tensor, module: Any, inputs: Tensor) -> Any:
    """ImageGPT takes each pixel's nearest palette colour. Gradients follow a soft choice."""
    palette = palette.to(inputs.device)
    colours = inputs.flatten(2).transpose(1, 2)
    closeness = 2 * colours @ palette.T - palette.square().sum(1)
    table = module.get_input_embeddings().weight[: len(palette)]
    soft = (closeness / PALETTE_SOFTNESS).softmax(2) @ table.detach()
    return module(inputs_embeds=table[closeness.argmax(2)] + (soft - soft.detach()))


def scores_in(output: Any, images: int) -> Tensor:
    """The (images, classes) tensor in whatever a forward method returned."""
    if not isinstance(output, Tensor):
        if isinstance(output, dict):
            # PP-LCNet returns its scores as `last_hidden_state`, which comes first.
            output = output.get("logits", next(iter(output.values()), None))
        elif hasattr(output, "logits"):
            output = output.logits
        elif isinstance(output, tuple | list) and output:
            output = output[0]
    if isinstance(output, Tensor) and output.is_floating_point():
        if output.ndim == 2 and len(output) == images:
            return output
        if output.ndim < 2 or (len(output) == images and output.shape[2:].numel() == 1):
            return output.reshape(images, -1)
    found = f"{output.dtype} {tuple(output.shape)}" if torch.is_tensor(output) else type(output)
    raise ModelError(
        f"The model returns {found} for {images} images, not a score for each class. If it is a "
        "backbone, scan a classifier that was fine-tuned from it."
    )
