"""Tells which of a model's files are weights, and which of those load together."""

import hashlib
import json
import posixpath
import re
from collections.abc import Iterator
from pathlib import Path, PureWindowsPath
from typing import Any

from hubscan.errors import ModelError
from hubscan.hub.model_source import ModelSource

MAX_JSON_BYTES = 64 * 2**20
LFS_POINTER = b"version https://git-lfs"

PYTORCH = re.compile(r"\.(safetensors|bin|pth|pt|ckpt|pth\.tar)$", re.I)
INDEX = re.compile(r"\.(safetensors|bin)\.index(\.\w+)?\.json$")
FOREIGN = re.compile(
    r"\.(onnx|onnx[._]data(_\d+)?|ort|h5|hdf5|keras|pb|tflite|msgpack|gguf|mlmodel|pdparams|engine"
    r"|pte|pt2|ptl|ot|torchscript|data-\d+-of-\d+|(h5|msgpack)\.index\.json)$"
    r"|\.(mlpackage|mlmodelc)/|(^|/)openvino_[^/]*\.(bin|xml)$|\.ncnn\.bin$",
    re.I,
)
TRAINING_STATE = re.compile(
    r"(training_args|optimizer|scheduler|scaler|sampler|rng_state|dl_state_dict)([_-]\d+)?"
    r"\.(bin|pt|pth)|.*_optim_states\.pt"
)
SHARD_NUMBER = re.compile(r"-\d+(?=-of-\d+\.)")
LOADER_NAME = re.compile(r"(pytorch_)?model\b")

TRANSFORMERS_ORDER = (
    "model.safetensors",
    "model.safetensors.index.json",
    "pytorch_model.bin",
    "pytorch_model.bin.index.json",
)
TIMM_ORDER = (
    "model.safetensors",
    "pytorch_model.bin",
    "pytorch_model.pth",
    "model.pth",
    "open_clip_model.safetensors",
    "open_clip_pytorch_model.safetensors",
    "open_clip_pytorch_model.bin",
    "open_clip_pytorch_model.pth",
)
TIMM_SUFFIXES = (".safetensors", ".pth", ".pth.tar", ".bin")


def is_weight_file(path: str | Path) -> bool:
    """Weights of any framework, or an index of shards. Training state is neither."""
    name = Path(path).as_posix()
    return bool(FOREIGN.search(name)) or _is_pytorch(name)


def foreign_weights(source: ModelSource) -> tuple[str, ...]:
    """Exports to ONNX, TensorFlow and the like, which cannot be scanned."""
    return tuple(name for name in source.files if FOREIGN.search(name))


def weight_sets(source: ModelSource) -> list[tuple[str, ...]]:
    """The sets to scan: all that a loader could pick, or only that of the file that was named."""
    sets, named = all_weight_sets(source), source.weights_file
    if named is None:
        return sets
    return [next((files for files in sets if named in files), (named,))]


def all_weight_sets(source: ModelSource) -> list[tuple[str, ...]]:
    """The stock loader's set comes first. A sharded set is its index and then its shards."""
    present = set(source.files)
    names = sorted((n for n in present if _loadable(n, present)), key=lambda n: ("/" in n, n))
    picks = [name for name in _stock_picks(source) if name in present] if names else []
    indexed = {name: _shards(source, name) for name in picks + names if INDEX.search(name)}
    covered = {shard for shards in indexed.values() for shard in shards}
    sets: dict[str, tuple[str, ...]] = {}
    for name in dict.fromkeys(picks + names):
        if name in indexed:
            # An index left behind by an earlier save has none of its shards, and loads nothing.
            if name in picks[:1] or not indexed[name] or present.intersection(indexed[name]):
                sets[name] = (name, *indexed[name])
        elif name not in covered or name in picks:
            group = SHARD_NUMBER.sub("", name)
            sets[group] = (*sets.get(group, ()), name)
    return list(sets.values())


def sha256(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise ModelError(f"{path} cannot be read ({error.strerror}). Restore it.") from None


def peek(path: Path) -> dict[str, Any]:
    """A JSON object, or an empty one. Loading the model reports what is wrong with the file."""
    try:
        content = json.loads(path.read_bytes()) if path.stat().st_size <= MAX_JSON_BYTES else {}
    except (OSError, ValueError, RecursionError):
        return {}
    return content if isinstance(content, dict) else {}


def _is_pytorch(path: str) -> bool:
    name = posixpath.basename(path)
    # macOS leaves a "._" file beside each file that it copies to another file system.
    if name.startswith("._") or TRAINING_STATE.fullmatch(name) or FOREIGN.search(path):
        return False
    return bool(PYTORCH.search(name) or INDEX.search(name))


def _loadable(path: str, present: set[str]) -> bool:
    """A pickle of any name in a folder of logs or data is not something a loader picks."""
    folder, name = posixpath.split(path)
    return _is_pytorch(path) and bool(
        not folder
        or f"{folder}/config.json" in present
        or name.endswith(".safetensors")
        or LOADER_NAME.match(name)
    )


def _stock_picks(source: ModelSource) -> Iterator[str]:
    """What the libraries would load, in their order, whatever the file's name suggests."""
    config = peek(source.folder / "config.json")
    if isinstance(explicit := config.get("transformers_weights"), str):
        yield _inside("config.json", explicit)
    if "model_type" in config:
        yield from TRANSFORMERS_ORDER
    yield from TIMM_ORDER + TRANSFORMERS_ORDER
    if "architecture" in config and set(TIMM_ORDER + TRANSFORMERS_ORDER).isdisjoint(source.files):
        top = sorted(name for name in source.files if "/" not in name)
        yield from [name for suffix in TIMM_SUFFIXES for name in top if name.endswith(suffix)][:1]


def _shards(source: ModelSource, index: str) -> list[str]:
    shards = peek(source.folder / index).get("weight_map")
    names = shards.values() if isinstance(shards, dict) else ()
    return sorted({_inside(index, name) for name in names if isinstance(name, str)})


def _inside(referrer: str, name: str) -> str:
    path = PureWindowsPath(name)  # splits at either kind of slash
    if path.anchor or ".." in path.parts:
        raise ModelError(
            f"{referrer} names {name!r}, which lies outside its folder. Save the model again."
        )
    return posixpath.normpath(posixpath.join(posixpath.dirname(referrer), name))
