"""A dataset's configurations: those that its card declares, or that its folders show."""

import posixpath
import re
from collections.abc import Iterator
from typing import Any

import yaml
from fsspec.utils import glob_translate

from hubscan.data import splits
from hubscan.data.trees.tree import Tree

MAX_BYTES = 2**22
HEADER = re.compile(r"\s*---[ \t]*\r?\n(.*?)^---", re.S | re.M)
SHARD = re.compile(r"([^/=]+)/(?:([^/=]+)/\d{4,5}|(\w+)-\d{5}-of-\d{5}[^/]*)\.parquet")
"""`CONFIG/SPLIT/0000.parquet` on the Hub's parquet branch, or as `push_to_hub` names them."""

Configs = dict[str, dict[str, list[str]]]
"""The files of each split of each configuration. A split named "" holds undivided files."""


def configs(tree: Tree) -> Configs:
    """The default one first. Empty if the card declares none that the files bear out."""
    if "README.md" not in tree.paths:
        return {}
    with tree.open("README.md") as file:
        text = file.read(MAX_BYTES).decode("utf-8-sig", errors="replace")
    header = HEADER.match(text)
    try:
        declared = yaml.load(header[1], yaml.BaseLoader)["configs"] if header else []
        ordered = sorted(declared, key=lambda config: not _is_default(config))
        found = {config["config_name"]: dict(_splits(config, tree)) for config in ordered}
    except (yaml.YAMLError, LookupError, TypeError, AttributeError, ValueError, RecursionError):
        return {}
    return {name: files for name, files in found.items() if files}


def configs_in_folders(tree: Tree) -> Configs:
    """Empty unless the parquet files lie in several."""
    found: Configs = {}
    for path in filter(lambda path: path.endswith(".parquet"), tree.paths):
        if not (shard := SHARD.fullmatch(path)) or splits.is_plain(shard[1]):
            return {}
        found.setdefault(shard[1], {}).setdefault(shard[2] or shard[3], []).append(path)
    ordered = sorted(found, key=lambda name: name not in ("default", "data"))
    return {name: found[name] for name in ordered} if len(found) > 1 else {}


def _is_default(config: dict[str, Any]) -> bool:
    return config.get("default") in ("true", "True") or config["config_name"] == "default"


def _splits(config: dict[str, Any], tree: Tree) -> Iterator[tuple[str, list[str]]]:
    entries = config.get("data_files", "**")
    if isinstance(entries, list) and all(isinstance(entry, dict) for entry in entries):
        entries = {entry["split"]: entry["path"] for entry in entries}
    for split, globs in (entries if isinstance(entries, dict) else {"": entries}).items():
        patterns = [
            glob_translate(posixpath.normpath(posixpath.join(config.get("data_dir", ""), glob)))
            for glob in ([globs] if isinstance(globs, str) else globs)
        ]
        if files := list(filter(re.compile("|".join(patterns)).match, tree.paths)):
            yield split, files
