"""The adapter for timm models, also those saved through transformers' TimmWrapper."""

import dataclasses
import re
import sys
from functools import partial
from typing import Any

import timm
import torch
from timm.data import ImageNetInfo, create_transform, infer_imagenet_subset, resolve_data_config
from timm.models import PretrainedCfg, get_pretrained_cfg
from torch import nn

from hubscan.errors import ModelError
from hubscan.models import limits
from hubscan.models.assemble import Parts
from hubscan.models.budget import check_memory
from hubscan.models.config import Config
from hubscan.models.failures import explained, listed
from hubscan.models.labels import Labels, stored_labels
from hubscan.models.preprocessing import Normalisation, Preprocessing, per_channel
from hubscan.models.tensors import State, element_count, refuse_misfit

EMBEDDING_WIDTHS = (384, 512, 640, 768, 1024, 1152, 1280)
WRAPPER_PREFIX = "timm_model."
# Options of timm's factory, which would read other files or build something else.
FACTORY_OPTIONS = re.compile(r"pretrained|checkpoint_path|cache_dir|features_only|device|dtype")
WEIGHT_SOURCES = {"url", "file", "state_dict", "hf_hub_id", "hf_hub_filename", "source"}


def build(config: Config, state: State) -> nn.Module:
    """The model that `config` describes, with every one of its weights taken from `state`."""
    name = config["architecture"]
    if not (isinstance(name, str) and re.fullmatch(r"[\w.-]+", name) and timm.is_model(name)):
        raise ModelError(
            f"timm {timm.__version__} has no architecture {name!r}. Upgrade timm, or pass the live "
            "model to hubscan.check()."
        )
    with explained(f"timm cannot build {name} from config.json", "Check the config."):
        settings, options = _settings(config)
        create = partial(timm.create_model, name, pretrained_cfg=settings, **options)
        check_memory(create, element_count(state))
        module = create()
        state = in_module_scheme(module, state)
    own = module.state_dict()
    computed = {name for name, _ in module.named_buffers()} - own.keys()
    refuse_misfit(
        missing=[key for key in own if key not in state and "num_batches_tracked" not in key],
        misshapen=[key for key in own if key in state and state[key].shape != own[key].shape],
        unused=[key for key in state if key not in own and key not in computed],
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
    } | (renamed)


def _settings(config: Config) -> tuple[Config, Config]:
    """timm's `pretrained_cfg` and constructor options. Older configs are flat."""
    stored = dict(config.get("pretrained_cfg") or config)
    options = dict(config.get("model_args") or {})
    if refused := [key for key in options if FACTORY_OPTIONS.fullmatch(key.split("_cfg")[0])]:
        raise ModelError(f"model_args sets {listed(refused)}, which is no model option. Remove it.")
    registered = get_pretrained_cfg(config["architecture"].split(".")[0])
    defaults = registered.to_dict() if registered else {}
    known = {field.name for field in dataclasses.fields(PretrainedCfg)} - WEIGHT_SOURCES
    if not stored.keys() & {"input_size", "mean"}:
        stored = defaults | stored
    names = config.get("label_names") or config.get("id2label") or stored.get("labels")
    stored["label_names"] = names or stored.get("label_names")
    counts = (options, config, {"num_classes": len(config.get("id2label") or ()) or None}, stored)
    count = next((c["num_classes"] for c in counts if c.get("num_classes") is not None), 1000)
    limits.check_classes(count)
    stored["num_classes"] = options["num_classes"] = count
    channels, *size = stored.get("input_size") or (3, 224, 224)
    limits.check_patches(options.get("img_size", size), options.get("patch_size"))
    if channels != 3:
        options.setdefault("in_chans", channels)
    return {key: value for key, value in stored.items() if key in known}, options


def parts(module: Any, size: tuple[int, int] | None = None, *, named: bool = False) -> Parts:
    """`named`: the caller supplied class names, so the outputs are classes."""
    settings = module.pretrained_cfg
    limits.check_classes(getattr(module, "num_classes", 0))
    if not named and is_embedding_tower(settings, module.num_classes):
        raise ModelError(
            f"This is a CLIP-style image tower: its {module.num_classes} outputs are an embedding, "
            "not classes. Scan a classifier fine-tuned from it; if this is one, set label_names."
        )
    architecture = settings.get("architecture") or type(module).__name__
    return Parts("timm", architecture, preprocessing(module, size), partial(_labels, settings))


def _registered_classes(settings: Config) -> int | None:
    """The output count of the published weights that the config says it descends from."""
    name = ".".join(filter(None, (settings.get("architecture"), settings.get("tag"))))
    try:
        registered = get_pretrained_cfg(name)
    except RuntimeError:  # a tag that timm does not know
        return None
    return registered.num_classes if registered else None


def is_embedding_tower(settings: Config, outputs: int) -> bool:
    if outputs not in EMBEDDING_WIDTHS or stored_labels(settings.get("label_names"), outputs, "it"):
        return False
    name = f"{settings.get('architecture')}.{settings.get('tag')}"
    return "clip" in name or _registered_classes(settings) == outputs


def _labels(settings: Config, count: int) -> Labels | None:
    if labels := stored_labels(settings.get("label_names"), count, "the config's label_names"):
        return labels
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
    channels, height, width = data["input_size"]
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


def _for_channels(values: Any, channels: int, name: str) -> tuple[float, ...]:
    """A grey model made from an RGB one still carries three values."""
    if channels == 1:
        values = torch.tensor(values, dtype=torch.float64).mean()
    return per_channel(values, channels, name)
