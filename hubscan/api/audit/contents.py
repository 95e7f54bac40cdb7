"""Identifies a model and its reference images by content, so that no scan is done twice."""

import hashlib
import json
import os
import posixpath
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hubscan import progress
from hubscan.api.audit.find import Model
from hubscan.api.audit.parcel import Files
from hubscan.data import address, gather
from hubscan.data.collection import NO_LABELS, Request
from hubscan.data.trees.folder import Folder
from hubscan.errors import ModelError
from hubscan.hub import weights
from hubscan.hub.adapters import base_files, named_base
from hubscan.hub.cache import is_offline
from hubscan.hub.changes import read_tree
from hubscan.hub.client import explained, patiently
from hubscan.hub.lineage import base_hints
from hubscan.hub.source import CARD, SETTINGS_FILES, ModelSource, fetch, read_card_datasets, survey
from hubscan.report.records import Settings


@dataclass(frozen=True)
class ModelContents:
    """`hashes` covers every file that can change the verdict. `files` is None on the Hub."""

    hashes: dict[str, str | None]
    card_datasets: tuple[str, ...]
    bases: tuple[str, ...]
    merged_into: tuple[str, ...] = ()
    """The addresses of the bases of its adapters."""
    files: Files | None = None

    @property
    def has_adapter(self) -> bool:
        return any(weights.is_adapter((name,)) for name in self.hashes)


@dataclass(frozen=True)
class DataContents:
    """`address` is what `--data` has to be, with a Hub dataset fixed at its commit."""

    address: str
    identity: str
    files: Files | None = field(default=None, repr=False)


def digest(*values: Any) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()


def of_model(model: Model, token: str | None) -> ModelContents:
    """Downloads no weights. A format that is never read counts only by its name."""
    source, snapshot = survey(model.folder or model.address, model.commit, token)
    sets = weights.export_sets(source).items()
    exports = [name for files, kind in sets if kind == "other" for name in files]
    names = {
        name
        for name in weights.weight_files(source)
        if name not in exports or name in source.formats
    } | {
        name
        for name in source.files
        if posixpath.basename(name) in SETTINGS_FILES
        or (weights.is_weight_file(name) and name not in exports)
    }
    hashes: dict[str, str | None] = dict.fromkeys([*exports, *names])
    bases = tuple(hint.address for hint in base_hints(source))
    merged_into = tuple(_adapter_bases(source, token))
    if snapshot:
        with explained(snapshot.api, model.name):
            tree = patiently(lambda: read_tree(snapshot.api, model.name, snapshot.commit))
        stored = (tree[name] for name in names if name in tree)
        hashes |= {file.path: file.lfs.sha256 if file.lfs else file.blob_id for file in stored}
        return ModelContents(hashes, read_card_datasets(source), bases, merged_into)
    present = sorted(name for name in names if (source.folder / name).is_file())
    hashes |= {name: weights.sha256(source.folder / name) for name in present}
    for name in SETTINGS_FILES:
        if name not in source.files and (above := source.nearest(name, name)):
            hashes[f"../{name}"] = weights.sha256(above / name)
    card = [CARD] if (source.folder / CARD).is_file() else []
    blank = tuple(name for name in source.files if hashes.get(name, "") is None)
    files = Files(source.folder.absolute(), (*present, *card), blank)
    return ModelContents(hashes, read_card_datasets(source), bases, merged_into, files)


def _adapter_bases(source: ModelSource, token: str | None) -> Iterator[str]:
    for files in filter(weights.is_adapter, weights.all_weight_sets(source)):
        config = posixpath.join(posixpath.dirname(files[0]), weights.ADAPTER_CONFIG)
        fetch(source, [config], token)
        with suppress(ModelError):  # the scan reports it
            yield str(named_base(source, files))


def of_adapter_base(address: str, token: str | None) -> str:
    """A commit, or for a folder a digest of its weights and settings."""
    base, _ = survey(address, None, token, cached=is_offline())
    names = (*base_files(base), *(name for name in SETTINGS_FILES if name in base.files))
    return base.commit or digest({name: weights.sha256(base.folder / name) for name in names})


def of_data(data: str | os.PathLike[str], settings: Settings, token: str | None) -> DataContents:
    """Opens the data as a scan would, so that a mistake in it is one error and not thousands."""
    request = Request((), settings.split, 32, 0, token, settings.image_column, NO_LABELS, peek=True)
    with request.resources:
        collection = address.read(data, request)
        if collection.commit:
            return DataContents(f"{collection.origin}@{collection.commit}", collection.commit)
        items = list(collection.fetch(gather.sample(collection, request)))
    path = Path(os.path.abspath(os.path.expanduser(data)))
    root = path if path.is_dir() else path.parent
    # A table may only name its images, which then lie beside it.
    whole = path.is_dir() or any(isinstance(item, Path) for item in items)
    names = Folder(root, str(data)).paths if whole else [path.name]
    hashes: dict[str, str | None] = {}
    with progress.task("Hashing the images", len(names)) as advance:
        for name in names:
            readable = (root / name).is_file() and os.access(root / name, os.R_OK)
            hashes[name] = weights.sha256(root / name) if readable else None
            advance(1)
    files = Files(
        root,
        tuple(name for name in names if hashes[name]),
        tuple(name for name in names if not hashes[name]),
        "" if path.is_dir() else path.name,
    )
    return DataContents(os.fspath(data), digest(files.entry, hashes), files)
