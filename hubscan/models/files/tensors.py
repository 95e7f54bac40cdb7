"""Reads a set of weight files into tensors, without running anything in them."""

import argparse
import os
import pickle
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path, PureWindowsPath

import torch
from safetensors.torch import load_file
from torch import Tensor

from hubscan.errors import ModelError
from hubscan.models import limits
from hubscan.models.failures import explained, listed
from hubscan.models.files.config import read_json, refuse_lfs_pointer

State = dict[str, Tensor]

# Where training checkpoints keep their weights, in timm's order of preference.
CHECKPOINT_KEYS = ("state_dict_ema", "model_ema", "state_dict", "model", "model_state_dict")
WRAPPER_PREFIXES = ("module.", "_orig_mod.")
MAX_UNPACKED_RATIO = 20


def read_state(folder: Path, files: tuple[str, ...], part: int = 0) -> State:
    """The tensors of one file, or of all shards of a set, in the dtype they are stored in.

    `part` picks among the sets in a training checkpoint; timm loads the first.
    """
    state: State = {}
    for name in _without_indexes(folder, files):
        shard = _read_file(_inside(folder, name))[part]
        if repeated := list(shard.keys() & state.keys()):
            raise ModelError(f"Several shards hold {listed(repeated)}. Save the model again.")
        state |= shard
    while prefix := next((p for p in WRAPPER_PREFIXES if _all_start_with(state, p)), None):
        state = {key.removeprefix(prefix): tensor for key, tensor in state.items()}
    return state


def count_parts(folder: Path, files: tuple[str, ...]) -> int:
    """A training checkpoint can hold the averaged weights and the raw ones."""
    if len(files) > 1 or files[0].endswith(".safetensors"):
        return 1
    return len(_read_file(_inside(folder, files[0])))


def element_count(state: State) -> int:
    """Counts storage, so that a small tensor expanded to a huge shape stays small."""
    return sum(
        min(tensor.numel(), tensor.untyped_storage().nbytes() // tensor.element_size())
        for tensor in state.values()
    )


def _all_start_with(state: State, prefix: str) -> bool:
    return bool(state) and all(key.startswith(prefix) for key in state)


def _without_indexes(folder: Path, files: tuple[str, ...]) -> list[str]:
    names = []
    for name in files:
        if not name.endswith(".json"):
            names.append(name)
            continue
        shards = read_json(_inside(folder, name)).get("weight_map")
        if not isinstance(shards, dict) or not all(isinstance(s, str) for s in shards.values()):
            raise ModelError(f"{name} has no weight_map of file names. Save the model again.")
        names += [(Path(name).parent / shard).as_posix() for shard in shards.values()]
    return list(dict.fromkeys(names))


def _inside(folder: Path, name: str) -> Path:
    """Judges the name and not a link's target: the Hub's cache is made of links."""
    path = PureWindowsPath(name)  # splits at either kind of slash
    if path.anchor or ".." in path.parts:
        raise ModelError(f"The weight file {name!r} lies outside the model's folder. Move it in.")
    if not os.path.isfile(folder / name):
        raise ModelError(f"The weight file {name!r} is missing. Download the model again.")
    return folder / name


def _read_file(path: Path) -> list[State]:
    with explained(f"{path.name} is truncated or damaged", "Download or save it again."):
        refuse_lfs_pointer(path)
        parts = [load_file(path)] if path.suffix == ".safetensors" else _unpickle(path)
    if not parts[0]:
        raise ModelError(f"{path.name} holds no weights. Save the model's state_dict.")
    return parts


def _unpickle(path: Path) -> list[State]:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(entry.file_size for entry in archive.infolist())
        if unpacked > MAX_UNPACKED_RATIO * path.stat().st_size:
            raise ModelError(
                f"{path.name} unpacks to more than the limit of {MAX_UNPACKED_RATIO} times its "
                "size. Save the weights as safetensors."
            )
    try:
        # timm's training script stores its arguments beside the weights.
        with torch.serialization.safe_globals([argparse.Namespace]), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            content = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise ModelError(
            f"{path.name} is damaged, or holds Python objects whose loading could run code. "
            "Save the weights as safetensors."
        ) from error
    if not isinstance(content, Mapping):
        return [{}]
    nested = [content[key] for key in CHECKPOINT_KEYS if isinstance(content.get(key), Mapping)]
    return [_tensors_in(part, path) for part in nested or [content]]


def _tensors_in(content: Mapping, path: Path) -> State:
    if len(content) > limits.MAX_TENSORS:
        raise ModelError(
            f"{path.name} holds more than the limit of {limits.MAX_TENSORS:,} tensors. "
            "Save only the model's state_dict."
        )
    return {str(key): value.detach() for key, value in content.items() if torch.is_tensor(value)}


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
