"""Builds timm models, also those saved through transformers' TimmWrapper."""

import sys
from functools import partial
from typing import Any

import timm
import torch
from timm.data import ImageNetInfo, create_transform, infer_imagenet_subset, resolve_data_config
from timm.models import get_pretrained_cfg
from torch import nn

from hubscan.errors import ModelError
from hubscan.models import limits
from hubscan.models.assemble import Parts
from hubscan.models.budget import check_memory
from hubscan.models.failures import explained
from hubscan.models.files.config import Config
from hubscan.models.files.tensors import State, element_count, refuse_misfit
from hubscan.models.labels import Labels, stored_labels
from hubscan.models.libraries.timm_config import constructor
from hubscan.models.preprocessing import Normalisation, Preprocessing, per_channel

EMBEDDING_WIDTHS = (384, 512, 640, 768, 1024, 1152, 1280)
WRAPPER_PREFIX = "timm_model."
# Inception's side head serves training only, and timm leaves it out on loading.
TRAINING_ONLY = "AuxLogits."
UNBUILDABLE = "timm cannot build the model from config.json", "Check the config."


def skeleton(config: Config) -> nn.Module:
    """The model on the meta device, for its names and shapes."""
    with explained(*UNBUILDABLE):
        return check_memory(constructor(config))


def build(config: Config, state: State) -> nn.Module:
    """The model that `config` describes, with every one of its weights taken from `state`."""
    with explained(*UNBUILDABLE):
        create = constructor(config)
        check_memory(create, element_count(state))
        module = create()
        state = in_module_scheme(module, state)
    own = module.state_dict()
    computed = {name for name, _ in module.named_buffers()} - own.keys()
    spare = computed | {key for key in state if key.startswith(TRAINING_ONLY)}
    refuse_misfit(
        missing=[key for key in own if key not in state and "num_batches_tracked" not in key],
        misshapen=[key for key in own if key in state and state[key].shape != own[key].shape],
        unused=[key for key in state if key not in own and key not in spare],
    )
    with explained("The weights cannot be loaded", "Save them again as plain float tensors."):
        module.load_state_dict(state, strict=False)
    return module


def in_module_scheme(module: nn.Module, state: State) -> State:
    """Renames keys as timm does for files that older releases wrote."""
    state = {key.removeprefix(WRAPPER_PREFIX): tensor for key, tensor in state.items()}
    convert = getattr(sys.modules[type(module).__module__], "checkpoint_filter_fn", None)
    own = module.state_dict()
    fits = all(key in state and state[key].shape == own[key].shape for key in own)
    if convert is None or (fits and len(state) == len(own)):
        return state
    try:
        converted = convert(dict(state), module)
    except Exception:  # written for foreign checkpoints; the misfit is reported by key instead
        return state
    # Some converters pair tensors by position, which would hide a missing one.
    return converted if converted.keys() >= own.keys() else state


def in_file_scheme(module: nn.Module, stored: State) -> State:
    """The module's weights under the keys that they have in `stored`."""
    key_at = {tensor.data_ptr(): key for key, tensor in stored.items()}
    own = module.state_dict()
    renamed = {
        key_at[tensor.data_ptr()]: own[name]
        for name, tensor in in_module_scheme(module, stored).items()
        if name in own and tensor.data_ptr() in key_at
    }
    return {
        key: own[name] for key in stored if (name := key.removeprefix(WRAPPER_PREFIX)) in own
    } | renamed


def as_saved(module: nn.Module) -> State:
    return module.state_dict()


def parts(module: Any, size: tuple[int, int] | None = None) -> Parts:
    settings = module.pretrained_cfg
    # `num_classes` goes stale when a head is attached by hand.
    if not getattr(module, "num_classes", 0) and not _has_head(module):
        limits.check_classes(0)
    architecture = settings.get("architecture") or type(module).__name__
    return Parts("timm", architecture, preprocessing(module, size), partial(_labels, settings))


def _has_head(module: Any) -> bool:
    """A new head sits at the place of the old one, or replaces the module around it."""
    names = module.pretrained_cfg.get("classifier") or ()
    places = {names} if isinstance(names, str) else set(names)
    return any(
        isinstance(layer, nn.Linear | nn.Conv2d)
        and any(f"{name}.".startswith(f"{p}.") or p.startswith(f"{name}.") for p in places)
        for name, layer in module.named_modules()
    )


def _registered_classes(settings: Config) -> int | None:
    """The output count of the published weights that the config says it descends from."""
    name = ".".join(filter(None, (settings.get("architecture"), settings.get("tag"))))
    try:
        registered = get_pretrained_cfg(name)
    except RuntimeError:  # a tag that timm does not know
        return None
    return registered.num_classes if registered else None


def _refuse_embedding_tower(settings: Config, outputs: int) -> None:
    """Only the config tells an embedding of 512 numbers from the scores of 512 unnamed classes."""
    name = f"{settings.get('architecture')}.{settings.get('tag')}"
    if outputs in EMBEDDING_WIDTHS and ("clip" in name or _registered_classes(settings) == outputs):
        raise ModelError(
            f"This is a CLIP-style image tower: its {outputs} outputs are an embedding, not "
            "classes. Scan a classifier fine-tuned from it; if this is one, set label_names."
        )


def _labels(settings: Config, count: int) -> Labels | None:
    if labels := stored_labels(settings.get("label_names"), count, "the config's label_names"):
        return labels
    _refuse_embedding_tower(settings, count)
    subset = infer_imagenet_subset({"num_classes": count})
    if subset is None or _registered_classes(settings) != count:
        return None
    info = ImageNetInfo(subset)
    names = tuple(info.index_to_description(index) for index in range(count))
    return Labels(names, f"{subset} names, assumed from the class count and the pretrained tag")


@explained("timm cannot build the model's preprocessing", "Check its pretrained_cfg.")
def preprocessing(
    module: Any, size: tuple[int, int] | None, stored: Config | None = None
) -> Preprocessing:
    """The evaluation transform at the training size, which is the one timm's model cards use."""
    data = resolve_data_config(stored, model=module)
    channels, height, width = _built_for(module, data["input_size"])
    if size is not None and size != (height, width):
        (height, width), data["crop_pct"] = size, 1.0  # the stored crop goes with the stored size
    limits.check_crop((height, width), data["crop_pct"])
    mean, std = (_for_channels(data[key], channels, key) for key in ("mean", "std"))
    data.update(input_size=(channels, height, width), mean=mean, std=std)
    details = {key: data[key] for key in ("interpolation", "crop_pct", "crop_mode")}
    return Preprocessing(
        channels,
        (height, width),
        Normalisation(mean, std),
        create_transform(**data, normalize=False),
        {"source": "timm", "resolution": "given" if size else "train", **details},
    )


def _built_for(module: Any, stored: tuple[int, int, int]) -> tuple[int, int, int]:
    """`create_model` leaves `pretrained_cfg` as it is when given `in_chans` or `img_size`."""
    if not hasattr(timm.models, "get_model_input_config"):  # older releases keep no record
        first = next((m for m in module.modules() if isinstance(m, nn.Conv2d)), None)
        fixed = module.pretrained_cfg.get("fixed_input_size")
        size = fixed and getattr(getattr(module, "patch_embed", None), "img_size", None)
        height, width = size if isinstance(size, tuple) else stored[1:]
        return 1 if first and first.in_channels == 1 else stored[0], height, width
    current = timm.models.get_model_input_config(module)
    channels, *size = current["input_size"]
    height, width = size if current["fixed_input_size"] else stored[1:]
    return channels, height, width


def _for_channels(values: Any, channels: int, name: str) -> tuple[float, ...]:
    """A grey model made from an RGB one still carries three values."""
    if channels == 1:
        values = torch.tensor(values, dtype=torch.float64).mean()
    return per_channel(values, channels, name)
