"""The two ways to a Classifier: from a folder, and from a live module."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from hubscan import progress
from hubscan.errors import ModelError, UsageError
from hubscan.hub.source import ModelSource
from hubscan.hub.weights import weight_sets
from hubscan.models import live
from hubscan.models.assemble import Parts, assemble, isolated
from hubscan.models.budget import check_activations
from hubscan.models.classifier import Classifier
from hubscan.models.files.config import (
    Config,
    is_multi_label,
    library_of,
    processor_settings,
    read_config,
)
from hubscan.models.files.tensors import read_state
from hubscan.models.labels import Labels
from hubscan.models.libraries import plain, support
from hubscan.models.libraries.image_processor import adapt, build_processor
from hubscan.models.preprocessing import Preprocessing, per_channel, split_input_size


def load(source: ModelSource, weights: tuple[str, ...] | None = None, part: int = 0) -> Classifier:
    """Loads one set of the folder's weights; by default the one that stock loaders pick."""
    config = read_config(source.folder)
    library = library_of(config)
    multi_label = is_multi_label(config.get("problem_type"))
    with progress.task("Loading the model"), isolated():
        state = read_state(source.folder, weights or default_weights(source), part)
        module = support(library).build(config, state)
        del state
        parts = _stored_parts(module, config, source)
        check_activations(module, parts)
        return assemble(module, replace(parts, multi_label=multi_label))


def default_weights(source: ModelSource) -> tuple[str, ...]:
    if not (sets := weight_sets(source)):
        raise ModelError(
            f"{source.name} holds no PyTorch weights. Add model.safetensors or pytorch_model.bin."
        )
    return sets[0]


def same_weights(source: ModelSource, a: tuple[str, ...], b: tuple[str, ...]) -> bool:
    """Whether two sets hold the same values under the same names, whatever their format."""
    first, second = read_state(source.folder, a), read_state(source.folder, b)
    return first.keys() == second.keys() and all(
        torch.equal(tensor, second[key])
        if tensor.dtype == second[key].dtype
        else torch.equal(tensor.double(), second[key].double())
        for key, tensor in first.items()
    )


def _stored_parts(module: nn.Module, config: Config, source: ModelSource) -> Parts:
    if library_of(config) == "transformers":
        transformers_models = support("transformers")
        with transformers_models.quiet():
            return transformers_models.parts(
                module, build_processor(processor_settings(source.folder), module.config)
            )
    parts = support("timm").parts(module)
    # transformers prefers a processor that was saved beside a TimmWrapper model.
    settings = processor_settings(source.folder) if "model_type" in config else None
    if settings and not str(settings.get("image_processor_type", "Timm")).startswith("Timm"):
        return _with_processor(parts, build_processor(processor_settings(source.folder), None))
    return parts


def wrap(
    module: nn.Module,
    *,
    processor: Any = None,
    mean: float | Sequence[float] | Tensor | None = None,
    std: float | Sequence[float] | Tensor | None = None,
    input_size: int | Sequence[int] | None = None,
    labels: Sequence[str] | None = None,
    example: Tensor | None = None,
) -> Classifier:
    """Copies a live timm, transformers or plain module. What is passed here overrides its own.

    `example` holds a few images, and gives a plain module its size when `input_size` does not.
    """
    if not isinstance(module, nn.Module):
        raise UsageError(f"The model is a {type(module).__name__}. Pass a torch.nn.Module.")
    if (mean is None) != (std is None):
        raise UsageError("Pass mean= and std= together.")
    module = live.unwrapped(module)
    live.check_scannable(module)
    with isolated():
        own = live.clone(module).float()
        own.eval()
        parts = _live_parts(own, processor, input_size, example, mean is not None)
        if mean is not None:
            old = parts.preprocessing
            normalise = replace(
                old.normalise,
                mean=per_channel(mean, old.channels, "mean"),
                std=per_channel(std, old.channels, "std"),
            )
            parts = replace(parts, preprocessing=replace(old, normalise=normalise))
        if labels is not None:
            parts = replace(parts, labels=partial(_given_labels, labels))
        return assemble(own, parts, None if example is None else plain.example_size(example))


def _live_parts(
    module: Any,
    processor: Any,
    input_size: int | Sequence[int] | None,
    example: Tensor | None,
    normalised: bool,
) -> Parts:
    size = None if input_size is None else split_input_size(input_size)[1]
    if hasattr(module, "main_input_name") and hasattr(module, "config"):
        transformers_models = support("transformers")
        with transformers_models.quiet():
            return transformers_models.live_parts(module, processor, size, normalised)
    if isinstance(getattr(module, "pretrained_cfg", None), dict):
        parts = support("timm").parts(module, size)
    elif processor is not None:
        parts = Parts("torch", type(module).__name__, Preprocessing(3, None))
    else:
        return plain.parts(module, input_size, example)
    return parts if processor is None else _with_processor(parts, processor)


def _with_processor(parts: Parts, processor: Any) -> Parts:
    preprocessing, feed = adapt(processor, parts.preprocessing.channels, None)
    return replace(parts, preprocessing=preprocessing, feed=feed)


def _given_labels(labels: Sequence[str], count: int) -> Labels:
    if len(labels) != count and (len(labels), count) != (2, 1):
        raise UsageError(f"labels= has {len(labels)} names, but the model has {count} classes.")
    return Labels(tuple(map(str, labels)), "given by the caller")
