"""Reads a timm config.json as timm does, but lets it name no file, URL or repo."""

import dataclasses
import re
from collections.abc import Callable
from functools import partial

import timm
from timm.models import PretrainedCfg, get_pretrained_cfg
from torch import nn

from hubscan.errors import ModelError
from hubscan.models import limits
from hubscan.models.failures import listed
from hubscan.models.files.config import Config
from hubscan.models.labels import config_labels

# Options of timm's factory, which would read other files or build something else.
FACTORY_OPTIONS = re.compile(r"pretrained|checkpoint_path|cache_dir|features_only|device|dtype")
WEIGHT_SOURCES = {"url", "file", "state_dict", "hf_hub_id", "hf_hub_filename", "source"}


def constructor(config: Config) -> Callable[[], nn.Module]:
    """Builds the model that `config` describes, with random weights."""
    name = config["architecture"]
    if not (isinstance(name, str) and re.fullmatch(r"[\w.-]+", name) and timm.is_model(name)):
        raise ModelError(
            f"timm {timm.__version__} has no architecture {name!r}. Upgrade timm, or pass the live "
            "model to hubscan.check()."
        )
    settings, options = _settings(config)
    return partial(timm.create_model, name, pretrained_cfg=settings, **options)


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
    counts: tuple[Config, ...] = (
        options,
        config,
        {"num_classes": len(config.get("id2label") or ()) or None},
        stored,
    )
    count = next((c["num_classes"] for c in counts if c.get("num_classes") is not None), 1000)
    limits.check_classes(count)
    stored["num_classes"] = options["num_classes"] = count
    named = config_labels(config, count)
    stored["label_names"] = (
        list(named.names) if named else stored.get("labels") or stored.get("label_names")
    )
    channels, *size = stored.get("input_size") or (3, 224, 224)
    # Older exports kept the input size of the model that they were fine-tuned from.
    channels = options.get("in_chans") or channels
    if options.get("dynamic_img_size") or options.get("strict_img_size") is False:
        stored["fixed_input_size"] = False
    if (side := options.get("img_size")) and stored.get("fixed_input_size"):
        size = [side, side] if isinstance(side, int) else side
    stored["input_size"] = (channels, *size)
    limits.check_input_size(size)
    limits.check_patches(options.get("img_size") or size, options.get("patch_size"))
    if channels != 3:
        options.setdefault("in_chans", channels)
    return {key: value for key, value in stored.items() if key in known}, options
