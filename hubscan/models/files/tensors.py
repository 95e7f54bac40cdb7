"""Reads a set of weight files into tensors, without running anything in them."""

import os
from collections.abc import Iterator, Mapping
from itertools import count
from pathlib import Path, PureWindowsPath
from typing import Any

import torch
from safetensors.torch import load
from torch import Tensor

from hubscan.errors import ModelError
from hubscan.hub.model_source import ModelSource
from hubscan.models import limits
from hubscan.models.failures import explained, listed
from hubscan.models.files.config import parse_json, read_file, read_small
from hubscan.models.files.pickles import Inert, unpickle

State = dict[str, Tensor]

NESTED = "/"
"""Joins the keys of nested dictionaries, where a state dict's own keys have dots."""
MOST_SETS = 4
# What an optimiser keeps for one parameter.
MOST_MOMENTS = 8
MODULE_PARTS = ("_parameters", "_buffers", "_modules")


def read_tensors(source: ModelSource, files: tuple[str, ...]) -> tuple[State, list[str]]:
    """Every tensor in one file or in all shards of a set, in the dtype that it is stored in.

    Also names the classes of the pickled objects that were not loaded.
    """
    state: State = {}
    unloaded: list[str] = []
    for name in _without_indexes(source, files):
        shard, classes = _read_file(source, _inside(source, name))
        if repeated := list(shard.keys() & state.keys()):
            raise ModelError(f"Several shards hold {listed(repeated)}. Save the model again.")
        state |= shard
        unloaded += classes
    return state, unloaded


def element_count(state: State) -> int:
    """Counts storage, so that a small tensor expanded to a huge shape stays small."""
    return sum(
        min(tensor.numel(), tensor.untyped_storage().nbytes() // tensor.element_size())
        for tensor in state.values()
    )


def _without_indexes(source: ModelSource, files: tuple[str, ...]) -> list[str]:
    names = []
    for name in files:
        if not name.endswith(".json"):
            names.append(name)
            continue
        shards = parse_json(read_small(source, _inside(source, name)), name).get("weight_map")
        if not isinstance(shards, dict) or not all(isinstance(s, str) for s in shards.values()):
            raise ModelError(f"{name} has no weight_map of file names. Save the model again.")
        names += [(Path(name).parent / shard).as_posix() for shard in shards.values()]
    return list(dict.fromkeys(names))


def _inside(source: ModelSource, name: str) -> str:
    """Judges the name and not a link's target: the Hub's cache is made of links."""
    path = PureWindowsPath(name)  # splits at either kind of slash
    if path.anchor or ".." in path.parts:
        raise ModelError(f"The weight file {name!r} lies outside the model's folder. Move it in.")
    if not os.path.isfile(source.folder / name):
        raise ModelError(f"The weight file {name!r} is missing. Download the model again.")
    return name


def _read_file(source: ModelSource, name: str) -> tuple[State, list[str]]:
    with explained(f"{name} is truncated or damaged", "Download or save it again."):
        data = read_file(source, name)
        if data[8:9] == b"{" or (name.endswith(".safetensors") and not data.startswith(b"PK")):
            return dict(sorted(load(data).items())), []
        content, unloaded = unpickle(data, name)
        return _flattened(content, name), unloaded


def _flattened(content: Any, name: str) -> State:
    """The tensors at any depth, but for an optimiser's."""
    state: State = {}
    steps = count()

    def count_one() -> None:
        if len(state) > MOST_SETS * limits.MAX_TENSORS or next(steps) >= limits.MAX_PICKLED_VALUES:
            raise ModelError(
                f"{name} holds more than the limit of {MOST_SETS * limits.MAX_TENSORS:,} tensors "
                f"or {limits.MAX_PICKLED_VALUES:,} values. Save only the model's state_dict."
            )

    def visit(value: Any, key: str, above: tuple[int, ...]) -> None:
        if isinstance(value, Inert) and (array := value.array()) is not None:
            value = array
        if isinstance(value, Tensor):
            if value.is_quantized or value.is_meta or value.layout != torch.strided:
                raise ModelError(
                    f"{name} holds quantised, sparse or empty tensors. Scan the float model."
                )
            place = key[:-1]
            while place in state:  # 0 and "0" are different keys
                place = f"_{place}"
            state[place] = value.detach()
        elif id(value) not in above:
            for step, child in _children(value):
                count_one()
                if isinstance(child, Tensor | Mapping | list | tuple | set):
                    visit(child, key + step, (*above, id(value)))

    visit(content, "", ())
    return state


def _children(value: Any) -> Iterator[tuple[str, Any]]:
    """Each with its key and the separator that follows it."""
    if not isinstance(value, Mapping):
        yield from ((f"{index}{NESTED}", child) for index, child in enumerate(value))
        return
    fields = {**getattr(value, "__dict__", {}), **value}
    if all(isinstance(fields.get(part), Mapping) for part in MODULE_PARTS):
        unsaved = fields.get("_non_persistent_buffers_set", ())
        for part in MODULE_PARTS:
            yield from ((f"{k}.", child) for k, child in fields[part].items() if k not in unsaved)
        return
    if fields.pop("param_groups", None) is not None and isinstance(fields.get("state"), Mapping):
        moments = fields["state"].items()
        fields["state"] = {
            k: v for k, v in moments if not (isinstance(v, Mapping) and len(v) <= MOST_MOMENTS)
        }
    yield from ((f"{key}{NESTED}", child) for key, child in fields.items())


def refuse_misfit(missing: list[str], misshapen: list[str], unused: list[str]) -> None:
    """A library would fill the gaps with random numbers, and the scan would judge those."""
    if missing:
        raise ModelError(
            f"The weights lack {listed(missing)}, so this is a backbone without a trained head, or "
            "the config names another model. Scan a complete, fine-tuned classifier."
        )
    if misshapen:
        raise ModelError(
            f"The shape of {listed(misshapen)} differs from what config.json describes. "
            "Check the class count, and that the config belongs to these weights."
        )
    if unused:
        raise ModelError(
            f"The model in config.json has no place for {listed(unused)}. If the weights belong to "
            "a class of your own, pass the live model to hubscan.check()."
        )
