"""Reads what a user gave as DATA: a place on this disk, or a dataset on the Hub."""

import os
import re
from dataclasses import replace
from pathlib import Path

from hubscan.data import layout, splits
from hubscan.data.collection import Collection, Request
from hubscan.data.trees.folder import Folder
from hubscan.errors import DataError

FORMS = "Give a Hub dataset id, a folder of images, a parquet file or a save_to_disk folder."


def read(data: str | os.PathLike[str], request: Request) -> Collection:
    """What exists on disk wins over a Hub id of the same spelling, but not over a URL."""
    text = os.fspath(data)
    if not text.strip():
        raise DataError(f"The data's name is empty. {FORMS}")
    if os.path.exists(path := os.path.expanduser(text)):
        return _on_disk(Path(path), text, request)
    if re.match(r"\w+://|(www\.)?(huggingface|hf)\.co/", text):
        return _on_hub(*_parsed(text), request)
    named = re.fullmatch(r"((?:\w[\w.-]*/)?\w[\w.-]*)(?:@([\w./-]+))?", text, re.ASCII)
    if not isinstance(data, str) or not named or layout.kind_of(text):
        raise DataError(f"There is no folder or file {text}. {FORMS}")
    return _on_hub(named[1], named[2], request)


def _on_disk(path: Path, origin: str, request: Request) -> Collection:
    """A name such as `cifar10-train.parquet` tells the split of a source that has no others."""
    own = splits.split_in(Path(os.path.abspath(path)).name)
    if own is not None and request.split == own and not path.is_dir():
        request = replace(request, split=None)
    if path.is_dir():
        collection = layout.read(Folder(path, origin), request)
    elif layout.kind_of(path.name) in (None, "image"):
        raise DataError(f"{origin} is a single file, and no table or archive of images. {FORMS}")
    else:
        collection = layout.read_file(Folder(path.parent, origin), path.name, request)
    if collection.split is not None or (path.is_dir() and splits.remainder(path.name)):
        return collection
    is_named = splits.role_of(own or "") == splits.Role.TRAINING
    return replace(collection, is_training=collection.is_training or is_named)


def _parsed(url: str) -> tuple[str, str | None]:
    """The complaint does not quote the URL, which may hold a token."""
    from hubscan.hub.urls import parse_url

    if bare := re.fullmatch(r"hf://datasets/(\w[\w.-]*)(?:@(\w+))?", url, re.ASCII):
        return bare[1], bare[2]  # cards name datasets such as `beans` without an owner
    try:
        uri = parse_url(url)
    except ValueError:
        uri = None
    if uri is None or uri.type != "dataset" or uri.path_in_repo.strip("/"):
        raise DataError(f"The URL is not that of a whole dataset on the Hub. {FORMS}")
    return uri.id, uri.revision


def _on_hub(repo_id: str, revision: str | None, request: Request) -> Collection:
    from hubscan.data.trees.repo import Repo

    if ".." in f"{repo_id}@{revision}" or (revision or "").startswith("/"):
        raise DataError(f"{repo_id}@{revision or 'main'} is no dataset id. {FORMS}")
    repo = Repo(repo_id, revision, request.token)
    collection = layout.read(repo, request)
    notes = repo.notes + collection.notes
    return replace(collection, origin=repo_id, commit=repo.commit, notes=notes)
