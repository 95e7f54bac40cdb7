"""Tells which of a model's files are weights, and which of those load together."""

import json
import mimetypes
import os
import posixpath
import re
from collections.abc import Iterator, Mapping
from pathlib import Path, PureWindowsPath
from typing import Any

from hubscan.errors import ModelError
from hubscan.hub.formats import LFS_POINTER as LFS_POINTER
from hubscan.hub.formats import Format, format_of, holds_weights
from hubscan.hub.model_source import ModelSource
from hubscan.hub.model_source import sha256 as sha256

MAX_JSON_BYTES = 64 * 2**20
ADAPTER_CONFIG = "adapter_config.json"
# A file of any name is looked into from an eighth of the model's size, which 4-bit weights have.
LEAST_BYTES, LEAST_SHARE, ENOUGH_BYTES = 100, 1 / 8, 2**20

Files = tuple[str, ...]

PYTORCH = re.compile(r"\.(safetensors|bin|pth|pt|ckpt|pth\.tar)$", re.I)
INDEX = re.compile(r"\.(safetensors|bin)\.index(\.\w+)?\.json$")
FOREIGN = re.compile(
    r"\.(onnx|onnx[._]data(_\d+)?|ort|h5|hdf5|keras|pb|tflite|msgpack|gguf|mlmodel|pdparams|engine"
    r"|pte|pt2|ptl|ot|torchscript|data-\d+-of-\d+|(h5|msgpack)\.index\.json)$"
    r"|\.(mlpackage|mlmodelc)/|(^|/)openvino_[^/]*\.(bin|xml)$|\.ncnn\.bin$",
    re.I,
)
TRAINING_STATE = re.compile(
    r"(training_args|optimizer|scheduler|scaler|sampler|rng_state|random_states|dl_state_dict)([_-]\d+)?"
    r"\.(bin|pt|pth|pkl)|.*_optim_states\.pt"
)
SHARD_NUMBER = re.compile(r"-\d+(?=-of-\d+\.)")
LOADER_NAME = re.compile(r"(pytorch_|adapter_)?model\b")
# These count as weights unless their content shows otherwise.
LIKELY = re.compile(r"\.(pth|pt|pth\.tar|pkl|pickle|joblib|npz|weights|wts|caffemodel)$", re.I)
EXPORT_FORMATS: dict[str, Format] = {
    ".onnx": "onnx",
    ".h5": "hdf5",
    ".hdf5": "hdf5",
    ".msgpack": "msgpack",
}

TRANSFORMERS_ORDER = (
    "model.safetensors",
    "model.safetensors.index.json",
    "pytorch_model.bin",
    "pytorch_model.bin.index.json",
)
ADAPTER_ORDER = ("adapter_model.safetensors", "adapter_model.bin")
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
    """By its name: weights of any framework, or an index of shards. Training state is neither."""
    name = Path(path).as_posix()
    return bool(FOREIGN.search(name)) or _is_pytorch(name)


def is_weight_content(path: Path) -> bool:
    """For a file of any name on this disk. A Git LFS pointer can only go by its name."""
    if not os.path.isfile(path):
        return False
    try:
        with path.open("rb") as file:
            found = format_of(file)
    except OSError:
        return False
    return _is_likely(path.name) if found == "pointer" else holds_weights(found)


def doubtful(sizes: Mapping[str, int]) -> list[str]:
    """The files that only their content can tell: all that are large enough, but a loader's."""
    least = (
        max((size for name, size in sizes.items() if _is_pytorch(name)), default=0) * LEAST_SHARE
    )

    def is_doubtful(path: str, size: int) -> bool:
        name = posixpath.basename(path)
        is_loaders = _is_pytorch(path) and (LOADER_NAME.match(name) or SHARD_NUMBER.search(name))
        if size < LEAST_BYTES or is_loaders or FOREIGN.search(path):
            return False
        if _is_pytorch(path) or _is_likely(path):
            return True
        kind = (mimetypes.guess_type(name)[0] or "").partition("/")[0]
        return size >= (least if kind in ("image", "video", "audio") else min(least, ENOUGH_BYTES))

    return [path for path, size in sizes.items() if is_doubtful(path, size)]


def export_sets(source: ModelSource) -> dict[Files, Format]:
    """Weights that PyTorch does not load. A set is a file's shards, or a graph and its data."""
    found = {name: kind for name in source.files if (kind := _export_format(name, source))}
    graphs = [name for name, kind in found.items() if kind == "onnx"]
    sets: dict[str, list[str]] = {graph: [graph] for graph in graphs}
    for name in source.files:
        if graph := next(
            (
                g
                for g in graphs
                if re.fullmatch(rf"{re.escape(g)}[._]data(_\d+)?|{re.escape(g[:-4])}data", name)
            ),
            None,
        ):
            sets[graph].append(name)
        elif name in found and name not in graphs:
            whole = re.sub(r"-\d+-of-\d+(?=\.)|\.index\.json$", "", name)
            sets.setdefault(whole, []).append(name)
    return {tuple(files): found[files[0]] for files in sets.values()}


def weight_files(source: ModelSource) -> Files:
    """Every file that holds weights, in whatever format."""
    sets = [*all_weight_sets(source), *export_sets(source)]
    return tuple(dict.fromkeys(name for files in sets for name in files))


def is_adapter(files: Files) -> bool:
    return posixpath.basename(files[0]) in ADAPTER_ORDER


def whole_set(source: ModelSource, adapter: Files) -> Files | None:
    """The whole model that transformers would load from the adapter's own folder."""
    folder = posixpath.dirname(adapter[0])
    sets = {files[0]: files for files in all_weight_sets(source)}
    paths = (posixpath.join(folder, name) for name in TRANSFORMERS_ORDER)
    return next((sets[path] for path in paths if path in sets), None)


def weight_sets(source: ModelSource) -> list[Files]:
    """The sets to scan: all that a loader could pick, or only that of the file that was named."""
    sets, named = all_weight_sets(source), source.weights_file
    if named is None:
        return sets
    return [next((files for files in sets if named in files), (named,))]


def all_weight_sets(source: ModelSource) -> list[Files]:
    """The stock loader's set comes first. A sharded set is its index and then its shards."""
    present = set(source.files)
    names = sorted((n for n in present if _loadable(n, present, source)), key=_latest_first)
    picks = [name for name in _stock_picks(source) if name in present] if names else []
    indexed = {name: _shards(source, name) for name in picks + names if INDEX.search(name)}
    covered = {shard for shards in indexed.values() for shard in shards}
    sets: dict[str, Files] = {}
    for name in dict.fromkeys(picks + names):
        if name in indexed:
            # An index left behind by an earlier save has none of its shards, and loads nothing.
            if name in picks[:1] or not indexed[name] or present.intersection(indexed[name]):
                sets[name] = (name, *indexed[name])
        elif name not in covered or name in picks:
            group = SHARD_NUMBER.sub("", name)
            sets[group] = (*sets.get(group, ()), name)
    return list(sets.values())


def is_image_adapter(config: dict[str, Any]) -> bool:
    """peft has a task type for each kind of text model, and none for image classifiers."""
    return config.get("task_type") in (None, "IMAGE_CLASSIFICATION", "FEATURE_EXTRACTION")


def local_base(folder: Path) -> Path | None:
    """The base that the adapter in `folder` names, if that is a model folder on this disk."""
    if (
        isinstance(name := peek(folder / ADAPTER_CONFIG).get("base_model_name_or_path"), str)
        and name
    ):
        # peft reads a path from the working directory, which once was likely one of these.
        for start in (Path(), folder, *Path(os.path.abspath(folder)).parents[:2]):
            if os.path.isfile(start / name / "config.json"):
                return start / name
    return None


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


def _is_likely(path: str) -> bool:
    name = posixpath.basename(path)
    return bool(LIKELY.search(name)) and not (
        name.startswith("._") or TRAINING_STATE.fullmatch(name)
    )


def _loadable(path: str, present: set[str], source: ModelSource) -> bool:
    """A file that cannot be told by its content, such as a damaged one, goes by name and place."""
    found = source.formats.get(path)
    if found in ("pointer", "unknown") and _is_likely(path):
        return True
    if found not in (None, "pointer", "unknown"):
        return found == "torch"
    folder, name = posixpath.split(path)
    return _is_pytorch(path) and bool(
        not folder
        or f"{folder}/config.json" in present
        or name.endswith((".safetensors", ".ckpt"))
        or LOADER_NAME.match(name)
    )


def _export_format(path: str, source: ModelSource) -> Format | None:
    if FOREIGN.search(path):
        suffix = posixpath.splitext(path.lower().removesuffix(".index.json"))[1]
        return EXPORT_FORMATS.get(suffix, "other")
    found = source.formats.get(path)
    return found if found in (*EXPORT_FORMATS.values(), "npz", "other") else None


def _latest_first(path: str) -> tuple:
    """The top folder's files, then the other folders from the highest step down."""
    folder, name = posixpath.split(path)
    steps = [-int(number) for number in re.findall(r"\d{1,18}", folder)]
    order = (*ADAPTER_ORDER, *TRANSFORMERS_ORDER, name)
    return bool(folder), path.startswith("."), steps, folder, order.index(name), name


def _stock_picks(source: ModelSource) -> Iterator[str]:
    """What the libraries would load, in their order, whatever the file's name suggests."""
    config = peek(source.folder / "config.json")
    if ADAPTER_CONFIG in source.files:
        yield from ADAPTER_ORDER
    if isinstance(explicit := config.get("transformers_weights"), str):
        yield _inside("config.json", explicit)
    if "model_type" in config:
        yield from TRANSFORMERS_ORDER
    yield from TIMM_ORDER + TRANSFORMERS_ORDER
    if "architecture" in config and set(TIMM_ORDER + TRANSFORMERS_ORDER).isdisjoint(source.files):
        top = sorted(n for n in source.files if "/" not in n and source.formats.get(n) != "data")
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
