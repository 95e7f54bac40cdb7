"""Merges a peft adapter into its base, also one that has the layer names of an older release."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import peft
from peft.tuners.tuners_utils import check_target_module_exists
from peft.utils.other import get_pattern_key
from torch import nn

from hubscan.errors import ModelError
from hubscan.models import limits
from hubscan.models.failures import explained, listed
from hubscan.models.files.config import Config
from hubscan.models.files.tensors import State

PREFIX = "base_model.model."
WRAPPERS = re.compile(r"\.(modules_to_save(\.default)?|base_layer)(?=\.)")
# These would import a module, read other files, repeat layers or change tensors outside of layers.
NOT_FOLLOWED = (
    "megatron_config",
    "layer_replication",
    "arrow_config",
    "adapters",
    "target_parameters",
)
BY_LAYER = ("rank_pattern", "alpha_pattern")
REMEDY = "Merge it into its base with peft, and scan the saved result."


@dataclass(frozen=True)
class Adapter:
    """Under the module's names. `replaced` are whole tensors of the model, such as its head."""

    config: Any
    tensors: State
    replaced: State


def read(
    options: Config, stored: State, skeleton: nn.Module, rename: Callable[[nn.Module, State], State]
) -> Adapter:
    """`rename` is the library's translation of a file's keys into the module's."""
    if refused := [key for key in NOT_FOLLOWED if options.get(key)]:
        raise ModelError(
            f"The adapter sets {listed(refused)}, a kind that hubscan does not follow. {REMEDY}"
        )
    with explained("peft cannot read adapter_config.json", "Check it, or upgrade peft."):
        config = _config(options)
    own = skeleton.state_dict()
    named = {
        WRAPPERS.sub("", key.removeprefix(PREFIX)): tensor
        for key, tensor in stored.items()
        if ".original_module." not in key
    }
    tensors, layers = {}, {}
    replaced: State = {}
    for old, tensor in named.items():
        new, *_ = converted = rename(skeleton, {old: tensor})
        if new in own:
            replaced |= converted
        elif old.startswith("base_model."):  # shared by all layers, as VeRA's projections are
            tensors[old] = tensor
        else:
            layer = _layer_of(new, own)
            tensors[PREFIX + new] = tensor
            layers[layer] = old.removesuffix(new.removeprefix(layer))
    with explained("peft cannot read adapter_config.json", "Check it, or upgrade peft."):
        return Adapter(_config(options | _targeting(layers, config)), tensors, replaced)


def base_class(options: Config) -> str:
    """The class that peft loads the base as. The base's own config may name another."""
    mapping = options.get("auto_mapping")
    return str(mapping.get("base_model_class")) if isinstance(mapping, dict) else ""


def merged(module: nn.Module, adapter: Adapter) -> nn.Module:
    """Changes `module`, which must hold `adapter.replaced` already."""
    if not adapter.tensors:
        return module
    with (
        explained("peft cannot merge the adapter", "Check that it belongs to this base."),
        warnings.catch_warnings(action="ignore"),
    ):
        model = peft.get_peft_model(module, adapter.config)
        report = peft.set_peft_model_state_dict(model, dict(adapter.tensors))
        marker = getattr(model.base_model, "prefix", "")
        missing = [key for key in report.missing_keys if marker and marker in key]
        saved = peft.get_peft_model_state_dict(model, save_embedding_layers=False)
        lacking = [k for k in saved if missing and k not in adapter.tensors and marker in k]
        if misfits := [*report.unexpected_keys, *lacking]:
            raise ModelError(f"The adapter and its config disagree on {listed(misfits)}. {REMEDY}")
        return model.eval().merge_and_unload()


def _config(options: Config) -> Any:
    ranks = [options.get("r"), options.get("init_r"), *(options.get("rank_pattern") or {}).values()]
    if any(isinstance(rank, int) and rank > limits.MAX_RANK for rank in ranks):
        raise ModelError(f"The adapter's rank is above {limits.MAX_RANK:,}. {limits.REMEDY}")
    with warnings.catch_warnings(action="ignore"):
        kind = peft.PEFT_TYPE_TO_CONFIG_MAPPING[options["peft_type"]]
        known = {key: value for key, value in options.items() if key in kind.__dataclass_fields__}
        if unknown := [
            key for key in options.keys() - known.keys() if key.startswith("use_") and options[key]
        ]:
            raise ModelError(
                f"peft {peft.__version__} does not know {listed(unknown)}. Upgrade it."
            )
        known.pop("runtime_config", None)
        return kind(**known | {"task_type": None, "inference_mode": True})


def _layer_of(key: str, own: State) -> str:
    layer = key
    while layer := layer.rpartition(".")[0]:
        if f"{layer}.weight" in own:
            return layer
    raise ModelError(f"The base has no layer for the adapter's {key}. Check that it is its base.")


def _targeting(layers: dict[str, str], config: Any) -> Config:
    """The config's patterns as lists of today's names. `layers` maps those to the stored ones."""
    # peft would leave such tensors out, so merging them would scan a model that nobody gets.
    if idle := [
        old
        for new, old in layers.items()
        if not any(check_target_module_exists(config, name) for name in (old, new))
    ]:
        raise ModelError(f"adapter_config.json does not target {listed(idle)}. {REMEDY}")
    changes: Config = dict.fromkeys(
        ("modules_to_save", "exclude_modules", "layers_to_transform", "layers_pattern")
    )
    changes["target_modules"] = list(layers)
    for field in BY_LAYER:
        if values := getattr(config, field, None):
            keys = {new: get_pattern_key(list(values), old) for new, old in layers.items()}
            changes[field] = {new: values[key] for new, key in keys.items() if key in values}
    if wanted := getattr(config, "feedforward_modules", None):
        pattern = (
            wanted if isinstance(wanted, str) else "|".join(f".*{re.escape(w)}" for w in wanted)
        )
        changes["feedforward_modules"] = [
            n for n, old in layers.items() if re.fullmatch(pattern, old)
        ]
    return changes
