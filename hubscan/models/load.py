"""The two ways to a Classifier: from a folder, and from a live module."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor, nn

from hubscan import progress
from hubscan.errors import ModelError, UsageError
from hubscan.hub.source import ModelSource
from hubscan.hub.weights import Files, weight_sets
from hubscan.models import live
from hubscan.models.assemble import Parts, assemble, isolated
from hubscan.models.budget import check_activations
from hubscan.models.classifier import Classifier
from hubscan.models.files.config import (
    is_multi_label,
    library_of,
    model_config,
    read_settings,
)
from hubscan.models.labels import Labels
from hubscan.models.libraries import plain, support
from hubscan.models.libraries.image_processor import adapt, build_processor
from hubscan.models.preprocessing import Preprocessing, per_channel, split_input_size
from hubscan.models.stored import Contents, Stored, read_weights


def load(source: ModelSource, weights: Files | None = None) -> Classifier:
    """Loads one set of the folder's weights; by default the one that stock loaders pick."""
    return load_stored(read(source, weights).sets[0])


def read(source: ModelSource, weights: Files | None = None) -> Contents:
    with progress.task("Reading the weights"), isolated():
        return read_weights(source, weights or default_weights(source))


def load_stored(stored: Stored) -> Classifier:
    with progress.task("Loading the model"), isolated():
        module = stored.build()
        multi_label = is_multi_label(stored.config.get("problem_type"))
        parts = replace(_stored_parts(module, stored), multi_label=multi_label, notes=stored.notes)
        check_activations(module, parts)
        return assemble(module, parts)


def default_weights(source: ModelSource) -> Files:
    if not (sets := weight_sets(source)):
        model_config(read_settings(source, "config.json"), source.folder)  # its refusals say more
        raise ModelError(
            f"{source.name} holds no PyTorch weights. Add model.safetensors or pytorch_model.bin."
        )
    return sets[0]


def _stored_parts(module: nn.Module, stored: Stored) -> Parts:
    settings = stored.processor
    if library_of(stored.config) == "transformers":
        transformers_models = support("transformers")
        with transformers_models.quiet():
            return transformers_models.parts(module, build_processor(settings, module.config))
    parts = support("timm").parts(module)
    # transformers prefers a processor that was saved beside a TimmWrapper model.
    if settings and not str(settings.get("image_processor_type", "Timm")).startswith("Timm"):
        return _with_processor(parts, build_processor(settings, None))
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
        own = live.merged(live.clone(module).float())  # half precision would round adapters away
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
