"""Builds transformers' image classification classes."""

import copy
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import transformers
from torch import float32, nn
from transformers.models.auto.modeling_auto import MODEL_FOR_IMAGE_CLASSIFICATION_MAPPING_NAMES
from transformers.utils import logging as library_logging

from hubscan.errors import ModelError
from hubscan.models import limits
from hubscan.models.assemble import Parts
from hubscan.models.budget import check_memory
from hubscan.models.failures import explained, listed
from hubscan.models.feeds import Feed, feed_by_name
from hubscan.models.files.config import Config, is_multi_label
from hubscan.models.files.tensors import State, element_count, refuse_misfit
from hubscan.models.labels import config_labels
from hubscan.models.libraries.image_processor import adapt, find_processor
from hubscan.models.preprocessing import Preprocessing

# A config can name an attention kernel on the Hub, which the library would fetch and run.
RUNTIME_KEYS = ("_implementation", "_implementation_internal", "transformers_weights")


def class_names(model_type: str) -> tuple[str, ...]:
    names = MODEL_FOR_IMAGE_CLASSIFICATION_MAPPING_NAMES.get(model_type, ())
    return (names,) if isinstance(names, str) else tuple(names)


def check_model_type(model_type: str) -> None:
    if model_type == "shieldgemma2":
        raise ModelError(
            "ShieldGemma 2 is a prompted language model whose scores are vocabulary entries. "
            "hubscan scans classifiers with a head of their own."
        )


def _candidates(config: Config) -> tuple[str, ...]:
    """The classes that the config may stand for."""
    model_type = config["model_type"]
    check_model_type(model_type)
    if not (candidates := class_names(model_type)):
        raise ModelError(
            f"transformers {transformers.__version__} has no image classifier of type "
            f"{model_type!r}. If the model is one, upgrade transformers."
        )
    if config.get("quantization_config"):
        raise ModelError("The weights are quantised. Scan the model that they were made from.")
    vision = config.get("vision_config")
    vision = vision if isinstance(vision, dict) else config
    limits.check_patches(vision.get("image_size"), vision.get("patch_size"))
    declared = _declared(config)
    named = tuple(name for name in candidates if name in declared)
    return named or (candidates[:1] if declared else candidates)  # as the library falls back


def as_class(config: Config, name: str) -> Config:
    """The config as that image classification class reads it, whichever class wrote it."""
    types = [
        kind for kind in MODEL_FOR_IMAGE_CLASSIFICATION_MAPPING_NAMES if name in class_names(kind)
    ]
    return config | {"model_type": types[0], "architectures": [name]} if types else config


def _declared(config: Config) -> list[str]:
    declared = config.get("architectures")
    return [str(name) for name in declared] if isinstance(declared, list) else []


@contextmanager
def _building(config: Config) -> Iterator[None]:
    cause = f"transformers cannot build this {config['model_type']} model"
    with explained(cause, "Check config.json and the installed packages."), quiet():
        yield


def skeleton(config: Config) -> nn.Module:
    """The model on the meta device, for its names and shapes."""
    name = _candidates(config)[0]
    with _building(config):
        return check_memory(partial(getattr(transformers, name), _settings(config)))


def build(config: Config, state: State) -> nn.Module:
    """The model that `config` describes, with every one of its weights taken from `state`."""
    names = _candidates(config)
    with _building(config):
        attempts = [_load(name, config, state) for name in names]
    module, report = min(attempts, key=lambda attempt: len(attempt[1]["missing_keys"]))
    unused = list(report["unexpected_keys"])
    foreign = any(not hasattr(transformers, name) for name in _declared(config))
    misshapen = [key if isinstance(key, str) else key[0] for key in report["mismatched_keys"]]
    refuse_misfit(list(report["missing_keys"]), misshapen, unused if foreign else [])
    if unused:
        logging.getLogger("hubscan").warning("The model does not use %s.", listed(unused))
    return module


def _load(class_name: str, config: Config, state: State) -> tuple[nn.Module, dict[str, Any]]:
    model_class = getattr(transformers, class_name)
    settings = _settings(config)
    check_memory(partial(model_class, settings), element_count(state))
    return model_class.from_pretrained(
        None,
        config=settings,
        state_dict={key: tensor.clone() for key, tensor in state.items()},  # the module keeps them
        dtype=float32,
        ignore_mismatched_sizes=True,
        output_loading_info=True,
    )


def _settings(config: Config) -> Any:
    settings = transformers.CONFIG_MAPPING[config["model_type"]].from_dict(_portable(config))
    limits.check_classes(settings.num_labels)
    return settings


def _portable(config: Config) -> Config:
    return {
        key: _portable(value) if isinstance(value, dict) and key.endswith("_config") else value
        for key, value in config.items()
        if not key.endswith(RUNTIME_KEYS)
    }


def in_module_scheme(module: nn.Module, state: State) -> State:
    """Converts tensors as transformers does for the files of older releases, or of a backbone."""
    own, prefix = module.state_dict(), getattr(module, "base_model_prefix", None)
    if rename := getattr(module, "_fix_state_dict_key_on_load", None):  # transformers 4
        state = {key if key in own else rename(key)[0]: tensor for key, tensor in state.items()}
        return {f"{prefix}.{k}" if f"{prefix}.{k}" in own else k: t for k, t in state.items()}
    from transformers.conversion_mapping import get_model_conversion_mapping
    from transformers.core_model_loading import WeightConverter, WeightRenaming, rename_source_key

    rules = get_model_conversion_mapping(module)
    renamings = [rule for rule in rules if isinstance(rule, WeightRenaming)]
    converters = [rule for rule in rules if isinstance(rule, WeightConverter)]
    by_pattern = {pattern: rule for rule in converters for pattern in rule.source_patterns}
    renamed: State = {}
    pending: dict[str, Any] = {}
    for key, tensor in state.items():
        name, pattern = rename_source_key(key, renamings, converters, prefix, own)
        if key in own or pattern is None:
            renamed[key if key in own else name] = tensor
        else:  # it is split, or joined with others
            converter = pending.setdefault(name, copy.deepcopy(by_pattern[pattern]))
            converter.add_tensor(name, key, pattern, tensor)
    for name, converter in pending.items():
        with explained(f"transformers cannot convert {name}", "Check that the weights fit."):
            renamed |= converter.convert(name, model=module, config=module.config)
    return renamed


def in_file_scheme(module: nn.Module, stored: State) -> State:
    """The module's weights under the keys that they have in `stored`; loading renames many."""
    own = module.state_dict()
    known = own | _with_saved_keys(module, dict(own))
    return {key: known[key] for key in stored if key in known}


def as_saved(module: Any) -> State:
    """Under the keys that `save_pretrained` writes, which older releases read too."""
    module._weight_conversions = None  # those of the load, which saw today's names
    return _with_saved_keys(module, module.state_dict())


def _with_saved_keys(module: Any, state: State) -> State:
    if rename := getattr(module, "_fix_state_dict_keys_on_save", None):  # transformers 4
        return rename(state)
    from transformers.core_model_loading import revert_weight_conversion

    return revert_weight_conversion(module, state)


def parts(module: Any, processor: Any) -> Parts:
    config = module.config
    size = getattr(getattr(config, "vision_config", config), "image_size", None)
    return _parts(module, *adapt(processor, _channels(config), module.main_input_name, size))


def live_parts(
    module: Any, processor: Any, size: tuple[int, int] | None, normalised: bool
) -> Parts:
    """`normalised`: the caller gives mean and std, which with a size stand in for a processor."""
    config = module.config
    check_model_type(config.model_type)
    name = type(module).__name__
    if type(module).__module__.startswith("transformers.") and "ImageClassification" not in name:
        raise ModelError(
            f"{name} is a backbone or serves another task. Pass an image classification model."
        )
    feed = partial(feed_by_name, module.main_input_name)
    if config.model_type == "timm_wrapper" and (
        processor is None or hasattr(processor, "data_config")
    ):
        from hubscan.models.libraries import timm_models

        stored = getattr(processor, "data_config", None) or getattr(config, "pretrained_cfg", None)
        return _parts(module, timm_models.preprocessing(module.timm_model, size, stored), feed)
    if processor is None and normalised and size is not None:
        return _parts(module, Preprocessing(_channels(config), size), feed)
    found = parts(module, find_processor(config) if processor is None else processor)
    if size is None or size == found.preprocessing.size:
        return found
    return replace(found, preprocessing=replace(found.preprocessing, size=size, geometry=None))


def _channels(config: Any) -> int:
    return getattr(getattr(config, "vision_config", config), "num_channels", 3)


def _parts(module: Any, preprocessing: Preprocessing, feed: Feed) -> Parts:
    labels = partial(config_labels, vars(module.config))
    multi_label = is_multi_label(getattr(module.config, "problem_type", None))
    return Parts("transformers", type(module).__name__, preprocessing, labels, feed, multi_label)


@contextmanager
def quiet() -> Iterator[None]:
    """Hides the library's load report and progress bar; what matters in them becomes an error."""
    verbosity, bars = library_logging.get_verbosity(), library_logging.is_progress_bar_enabled()
    library_logging.set_verbosity(logging.CRITICAL)
    library_logging.disable_progress_bar()
    try:
        yield
    finally:
        library_logging.set_verbosity(verbosity)
        if bars:
            library_logging.enable_progress_bar()
