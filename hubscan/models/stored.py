"""A saved model as its files describe it: settings, and each set of weights under its own names."""

import hashlib
import json
import re
from dataclasses import dataclass, replace

import torch
from torch import nn

from hubscan.errors import ModelError
from hubscan.hub import weights
from hubscan.hub.adapters import base_files
from hubscan.hub.model_source import ModelSource
from hubscan.hub.source import PROCESSOR_FILES, settings_files
from hubscan.hub.weights import ADAPTER_CONFIG, Files
from hubscan.models.failures import explained, listed
from hubscan.models.files.checkpoint import find_sets, size_of
from hubscan.models.files.config import (
    Config,
    SettingsFiles,
    is_multi_label,
    library_of,
    model_config,
    parse_settings,
    processor_settings,
    read_settings,
)
from hubscan.models.files.tensors import NESTED, State, element_count, read_tensors
from hubscan.models.libraries import support

NOT_SETTINGS = ("_name_or_path", "transformers_version", "dtype", "torch_dtype")
HEAD_NAME = re.compile(r"head|class|fc|linear|logit|out", re.I)
UNMERGED = re.compile(r"\.(base_layer|lora_[AB])\b")
LARGEST_EXTRA = 0.1


class NoWeights(ModelError):
    """The file can be read, and what it holds is no model."""


@dataclass(frozen=True, eq=False)
class Stored:
    """One set of weights, with the settings that go with it."""

    config: Config
    processor: Config | None
    state: State
    settings_files: SettingsFiles
    place: str = ""
    """The key and prefix that the set has in its file."""
    notes: tuple[str, ...] = ()

    def build(self) -> nn.Module:
        return support(library_of(self.config)).build(self.config, self.state)

    def settings(self) -> str:
        """Equal for sets that take images alike and have the same classes."""
        config = {key: value for key, value in self.config.items() if key not in NOT_SETTINGS}
        return json.dumps([config, self.processor], sort_keys=True)

    def identity(self) -> str:
        """Equal for sets that load as the same model, whatever their files' format."""
        digest = hashlib.sha256(self.settings().encode())
        for key, tensor in sorted(self.state.items()):
            digest.update(f"{key} {tuple(tensor.shape)}".encode())
            if element_count({key: tensor}) == tensor.numel():
                digest.update(tensor.float().contiguous().numpy().data)
            else:  # an expanded view, which may be huge
                digest.update(f"{tensor.stride()} {tensor.storage_offset()}".encode())
                digest.update(bytes(tensor.untyped_storage().tolist()))
        return digest.hexdigest()


@dataclass(frozen=True, eq=False)
class Contents:
    sets: list[Stored]
    strays: list[str]
    """The keys of what may be weights too, and belongs to none of the sets."""


def read_weights(source: ModelSource, files: Files) -> Contents:
    """For an adapter, `source.adapter_base` must have been fetched."""
    if weights.is_adapter(files):
        return _merged(source, files)
    settings = _settings(source, files[0])
    skeleton = _skeleton(settings.config)  # first, so that another kind of model is never read
    tensors, unloaded = read_tensors(source, files)
    if unmerged := list(filter(UNMERGED.search, tensors)):
        raise ModelError(
            f"{files[0]} holds an adapter that was not merged ({listed(unmerged)}). Merge it with "
            "peft's merge_and_unload() and save the result, or save it with save_pretrained()."
        )
    if unloaded:
        note = f"{files[0]} also holds Python objects, which were not loaded: {listed(unloaded)}."
        settings = replace(settings, notes=(*settings.notes, note))
    with explained(f"The tensors in {files[0]} do not fit together", "Save the model again."):
        found = find_sets(tensors, skeleton.state_dict())
    if not found.sets:
        raise NoWeights(f"{files[0]} holds no weights. Save the model's state_dict.")
    sets: list[Stored] = []
    rest = dict(found.rest)
    for place, state in found.sets.items():
        stored = replace(settings, state=state, place=place)
        stored = _with_head(stored, skeleton, {} if sets else rest)
        sets.append(
            _with_class_count(stored if sets else _with_rest(stored, skeleton, rest), skeleton)
        )
    return Contents(sets, list(rest))


def _settings(source: ModelSource, path: str, base: Stored | None = None) -> Stored:
    """An adapter takes what it lacks from its `base`."""
    files = read_settings(source, path)
    files.pop(ADAPTER_CONFIG, None)
    if base:
        has_processor = not files.keys().isdisjoint(PROCESSOR_FILES)
        inherited = ["config.json"] if has_processor else base.settings_files
        files = {name: base.settings_files[name] for name in inherited} | files
    config = model_config(files, source.folder)
    is_multi_label(config.get("problem_type"))
    processor = processor_settings(files) if "model_type" in config else None
    above = [name.lstrip("./") for name in settings_files(source, path) if name.startswith("../")]
    notes = [f"{listed(above)} came from a folder above the model's."] if above else []
    return Stored(config, processor, {}, files, notes=tuple(notes))


def _skeleton(config: Config) -> nn.Module:
    return support(library_of(config)).skeleton(config)


def _class_layer(skeleton: nn.Module) -> str:
    layers = [n for n, m in skeleton.named_modules() if isinstance(m, nn.Linear | nn.Conv2d)]
    return layers[-1] if layers else ""


def _renamed(stored: Stored, skeleton: nn.Module) -> State:
    return support(library_of(stored.config)).in_module_scheme(skeleton, stored.state)


def _with_rest(stored: Stored, skeleton: nn.Module, rest: State) -> Stored:
    """Moves tensors that lie among the set's from `rest` into it, for the library to place."""
    names = {key: key.removeprefix(stored.place) for key in rest if key.startswith(stored.place)}
    names = {key: name for key, name in names.items() if NESTED not in name}
    own = skeleton.state_dict()
    # timm refuses what it has no place for. transformers would leave a whole model unused.
    is_large = size_of({key: rest[key] for key in names}) > LARGEST_EXTRA * size_of(own)
    if (
        is_large
        and library_of(stored.config) != "timm"
        and own.keys() <= _renamed(stored, skeleton).keys()
    ):
        return stored
    return replace(stored, state=stored.state | {name: rest.pop(k) for k, name in names.items()})


def _with_head(stored: Stored, skeleton: nn.Module, rest: State) -> Stored:
    """Where the class layer is missing, takes the one layer that is left over and has its shape.

    It may lie in a Sequential at the head's place, or in `rest`, beside a headless backbone.
    """
    head, own = _class_layer(skeleton), skeleton.state_dict()
    if (
        not head
        or f"{head}.weight" in stored.state
        or f"{head}.weight" in _renamed(stored, skeleton)
    ):
        return stored
    top, wanted = head.partition(".")[0], own[f"{head}.weight"].shape
    inside = {k: t for k, t in stored.state.items() if k not in own and k.startswith(f"{top}.")}
    spare = inside or rest
    layers = sorted({key[: max(key.rfind("."), key.rfind(NESTED)) + 1] for key in spare})
    if len(layers) > 1 and inside:
        raise ModelError(
            f"The head has several layers ({listed([name[:-1] for name in layers])}), and no file "
            "says what lies between them. Pass the live model to hubscan.check()."
        )
    weight = spare.get(f"{layers[0]}weight") if len(layers) == 1 else None
    if weight is None or weight.shape[1:].numel() != wanted[1:].numel() or weight.ndim < 2:
        return stored
    if not (inside or (len(weight) == wanted[0] and HEAD_NAME.search(layers[0]))):
        return stored
    moved = {f"{head}.weight": weight.reshape(-1, *wanted[1:])}
    taken = {f"{layers[0]}weight"}
    if f"{head}.bias" in own:
        moved[f"{head}.bias"] = spare.get(f"{layers[0]}bias", weight.new_zeros(len(weight)))
        taken.add(f"{layers[0]}bias")
    for key in () if inside else taken:
        rest.pop(key, None)
    state = {key: tensor for key, tensor in stored.state.items() if not (inside and key in taken)}
    note = (
        f"The layer {layers[0][:-1]} was taken for the model's {head}, with nothing but dropout "
        "before it."
    )
    return replace(stored, state=state | moved, notes=(*stored.notes, note))


def _with_class_count(stored: Stored, skeleton: nn.Module) -> Stored:
    """A head that was replaced by hand, or by an adapter, leaves the config's count behind."""
    head, own = _class_layer(skeleton), skeleton.state_dict()
    key = f"{head}.weight"
    state = stored.state if key in stored.state else _renamed(stored, skeleton)
    if key not in state or key not in own or state[key].shape[1:] != own[key].shape[1:]:
        return stored
    count, declared = len(state[key]), len(own[key])
    if count == declared or state.get(f"{head}.bias", torch.empty(count)).shape != (count,):
        return stored
    note = f"The config has {declared:,} classes and the head {count:,}; the head's count was used."
    return replace(stored, config=_with_classes(stored.config, count), notes=(*stored.notes, note))


def _with_classes(config: Config, count: int) -> Config:
    """Names that do not fit the count are those of the base, and go."""

    def updated(part: Config) -> Config:
        names = ("id2label", "label2id", "label_names", "label_descriptions", "labels")
        stale = [n for n in names if isinstance(part.get(n), dict | list) and len(part[n]) != count]
        counts = dict.fromkeys(part.keys() & {"num_classes", "num_labels"}, count)
        return {key: value for key, value in part.items() if key not in stale} | counts

    config = updated(config)
    for key in ("model_args", "pretrained_cfg"):
        if isinstance(config.get(key), dict):
            config[key] = updated(config[key])
    if "architecture" in config:
        config["num_classes"] = count
    elif not config.get("id2label"):
        config["id2label"] = {str(index): f"LABEL_{index}" for index in range(count)}
    return config


def _merged(source: ModelSource, files: Files) -> Contents:
    """peft merges into the base that the adapter names, transformers into weights beside it."""
    from hubscan.models.libraries import peft_models

    bases = [(source.adapter_base, base_files(source.adapter_base))] if source.adapter_base else []
    if beside := weights.whole_set(source, files):
        bases.append((source, beside))
    if not (bases and ADAPTER_CONFIG in (own := read_settings(source, files[0]))):
        raise ModelError(f"{files[0]} is an adapter, and its base is not at hand. Pass --base.")
    options = parse_settings(own, ADAPTER_CONFIG)
    tensors, sets = read_tensors(source, files)[0], []
    for base, base_set in bases:
        stored = _settings(source, files[0], _settings(base, base_set[0]))
        library = support(library_of(stored.config))
        if library_of(stored.config) == "transformers" and base is not source:
            config = library.as_class(stored.config, peft_models.base_class(options))
            stored = replace(stored, config=config)
        skeleton = _skeleton(stored.config)
        start = read_tensors(base, base_set)[0]
        adapter = peft_models.read(options, tensors, skeleton, library.in_module_scheme)
        start = library.in_module_scheme(skeleton, start)
        start = {
            k: t
            for k, t in start.items()
            if ".pooler." not in f".{k}" or k in skeleton.state_dict()
        }
        stored = _with_class_count(replace(stored, state=start | adapter.replaced), skeleton)
        merged = peft_models.merged(stored.build(), adapter)
        place = "" if base is not source else f"merged into {base_set[0]}"
        sets.append(replace(stored, state=library.as_saved(merged), place=place))
    return Contents(sets, [])
