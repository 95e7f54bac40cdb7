"""Works out how a tree of files holds its images, and hands one split to the right reader."""

import posixpath
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from hubscan.data import card, splits
from hubscan.data.collection import Collection, Request
from hubscan.data.decode import SUFFIXES
from hubscan.data.readers import image_files, metadata, shards, tar
from hubscan.data.trees.archives import Archives
from hubscan.data.trees.tree import Tree
from hubscan.errors import DataError

KINDS = dict.fromkeys(SUFFIXES, "image") | {
    ".parquet": "parquet",
    ".arrow": "arrow",
    ".zip": "zip",
    ".tar": "tar",
    ".tgz": "tar",
    ".csv": "text",
    ".tsv": "text",
    ".jsonl": "text",
    ".json": "text",
    ".txt": "text",
}
ARCHIVES = ("zip", "tar")
FIGURES = {"parquet": 31, "arrow": 31, "zip": 3, "tar": 3}
"""Up to this many images beside such files are illustrations, not the dataset."""


def kind_of(path: str) -> str | None:
    name = path.lower()
    return "tar" if name.endswith(".tar.gz") else KINDS.get(posixpath.splitext(name)[1])


def is_table(path: str) -> bool:
    """Whether it lists images rather than holds them."""
    return kind_of(path) == "text" or metadata.is_declared(path)


def is_cache(path: str) -> bool:
    """Whether `datasets` wrote it beside saved data."""
    return kind_of(path) == "arrow" and posixpath.basename(path).startswith("cache-")


def read(tree: Tree, request: Request) -> Collection:
    configs = card.configs(tree) or card.configs_in_folders(tree)
    if not configs:  # The Hub calls an only configuration "default".
        request = replace(request, split=request.split and request.split.removeprefix("default/"))
        return _read_files(tree, tree.paths, request)
    name, slash, split = (request.split or "").rpartition("/")
    if slash and name not in configs:
        raise DataError(f"There is no configuration {name}. Choose among: {', '.join(configs)}.")
    config, notes = name or next(iter(configs)), []
    if len(configs) > 1 and not slash:
        notes.append(
            f"The dataset has {len(configs)} configurations and {config} was used; "
            "--split CONFIGURATION/SPLIT picks another."
        )
    if "" in configs[config]:
        found = _read_files(tree, configs[config][""], replace(request, split=split or None))
    else:
        files = configs[config]
        found = splits.choose(
            files,
            replace(request, split=split or None),
            lambda name: _read_files(tree, files[name], request, divided=True),
            size=lambda name: tree.size(files[name]),
        )
    prefix = f"{config}/" * (len(configs) > 1)
    return replace(
        found,
        split=found.split and prefix + found.split,
        training_split=found.training_split and prefix + found.training_split,
        notes=(*notes, *found.notes),
    )


def read_file(tree: Tree, name: str, request: Request) -> Collection:
    kind = kind_of(name)
    if is_table(name):
        if not (images := _by_kind(tree, tree.paths)["image"]):
            raise DataError(
                f"There are no images beside or below {tree.origin}. Give the folder that holds "
                "both the table and the images."
            )
        return image_files.read(tree, images, request, table=name)
    if kind not in ARCHIVES:
        splits.refuse(request.split)
    return _read_packed(tree, str(kind), [name], request, divided=False, alone=True)


def _read_files(
    tree: Tree, paths: Sequence[str], request: Request, *, divided: bool = False
) -> Collection:
    """`divided` says that `paths` are one split already."""
    files = _by_kind(tree, paths)
    packed = [kind for kind, most in FIGURES.items() if files[kind] and len(files["image"]) <= most]
    if not packed or (files["image"] and any(map(metadata.is_declared, paths))):
        if not files["image"]:
            raise _nothing_in(tree)
        return image_files.read(tree, files["image"], request, divided=divided)
    kind = packed[0]
    groups = defaultdict(list)
    for path in files[kind]:
        groups[_saved_split(tree, path) or splits.of_file(path) or splits.OTHER].append(path)
    if divided or list(groups) == [splits.OTHER]:
        if not divided and kind not in ARCHIVES:
            splits.refuse(request.split, but="train")
        return _read_packed(tree, kind, files[kind], request, divided=divided)
    return splits.choose(
        groups,
        request,
        lambda name: _read_packed(tree, kind, groups[name], request, divided=True),
        size=lambda name: tree.size(groups[name]),
    )


def _read_packed(
    tree: Tree, kind: str, paths: list[str], request: Request, *, divided: bool, alone: bool = False
) -> Collection:
    """`alone` says that the files beside them are no part of the data."""
    if kind not in ARCHIVES:
        return shards.read(tree, paths, request)
    if kind == "tar" and tar.is_streamed(tree, paths, request):
        if not divided:
            splits.refuse(request.split, but="train")
        return tar.read(tree, paths, request)
    inside = Archives(tree, paths, request.resources, with_tables=not alone)
    if not (images := _by_kind(inside, inside.paths)["image"]):
        raise _nothing_in(tree)
    return image_files.read(inside, images, request, divided=divided)


def _by_kind(tree: Tree, paths: Sequence[str]) -> defaultdict[str | None, list[str]]:
    files = defaultdict(list)
    for path in paths:
        name, kind = posixpath.basename(path), kind_of(path)
        if "." not in name and tree.is_bare_image(path):
            kind = "image"
        if not (metadata.is_declared(path) or is_cache(path)):
            files[kind].append(path)
    return files


def _saved_split(tree: Tree, path: str) -> str | None:
    """`save_to_disk` gives each split a folder, of any name."""
    saved = path.endswith(".arrow") and "dataset_dict.json" in tree.paths
    return posixpath.dirname(path) if saved else None


def _nothing_in(tree: Tree) -> DataError:
    if any(path.endswith(".py") for path in tree.paths if "/" not in path):
        return DataError(
            f"{tree.origin} holds a loading script but no images, and hubscan runs no scripts. "
            "Use a parquet copy of the dataset, or a folder of its images."
        )
    return DataError(
        f"There are no images in {tree.origin}. Pass image files, or parquet, Arrow, zip or tar "
        "files that hold them."
    )
