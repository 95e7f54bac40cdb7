"""Finds the model that a peft adapter is merged into."""

from dataclasses import replace
from pathlib import Path

from hubscan.errors import ModelError, UsageError
from hubscan.hub import weights
from hubscan.hub.cache import is_offline
from hubscan.hub.client import Unavailable
from hubscan.hub.lineage import MODEL_ID
from hubscan.hub.model_source import ModelSource
from hubscan.hub.source import PROCESSOR_FILES, refuse_other_tasks, survey
from hubscan.hub.weights import ADAPTER_CONFIG, Files

REMEDY = "If the base has moved, name it with --base."


def with_adapter_base(
    source: ModelSource, files: Files, token: str | None, given: str | None = None
) -> ModelSource:
    """Downloads the base if `files` are an adapter. `given` stands in where its own is not found.

    Its own comes first, since that is the one which the adapter's users get.
    """
    if not weights.is_adapter(files):
        return replace(source, adapter_base=None)
    has_processor = source.nearest(files[0], *PROCESSOR_FILES) is not None
    try:
        return replace(
            source, adapter_base=_fetched(named_base(source, files), token, has_processor)
        )
    except (Unavailable, ModelError, UsageError) as error:
        if given:
            note = f"The adapter was merged into {given}, as its own base cannot be used: {error}"
            base = _fetched(given, token, has_processor)
            return replace(source, adapter_base=base, notes=(*source.notes, note))
        if weights.whole_set(source, files):
            note = f"The adapter was merged only into the weights beside it. Its base: {error}"
            return replace(source, adapter_base=None, notes=(*source.notes, note))
        error.args = (f"The adapter's base cannot be used: {error} {REMEDY}",)
        raise


def named_base(source: ModelSource, files: Files) -> str | Path:
    """A folder or a Hub address. An adapter from the Hub cannot name a folder of this machine."""
    if not (home := source.nearest(files[0], ADAPTER_CONFIG)):
        raise ModelError(f"There is no {ADAPTER_CONFIG} beside {files[0]}.")
    if not (config := weights.peek(home / ADAPTER_CONFIG)):
        raise ModelError(f"{ADAPTER_CONFIG} is empty or cannot be read as JSON. Repair it.")
    name, revision = config.get("base_model_name_or_path"), config.get("revision")
    if not (name and isinstance(name, str)):
        raise ModelError(f"{ADAPTER_CONFIG} names no base.")
    if not source.repo_id and (folder := weights.local_base(home)):
        return folder
    if not MODEL_ID.fullmatch(name):
        where = "no Hub id" if source.repo_id else "neither a Hub id nor a model folder here"
        raise ModelError(f"{ADAPTER_CONFIG} names {name[:200]!r}, which is {where}.")
    pinned = f"@{revision}" if revision and isinstance(revision, str) else ""
    return f"hf://models/{name}{pinned}"


def base_files(base: ModelSource) -> Files:
    """The whole model that a stock loader picks."""
    sets = (files for files in weights.weight_sets(base) if not weights.is_adapter(files))
    if not (files := next(sets, None)):
        raise ModelError(f"{base.name} holds no whole model in PyTorch weights.")
    return files


def _fetched(address: str | Path, token: str | None, has_processor: bool) -> ModelSource:
    base, snapshot = survey(address, None, token, cached=is_offline())
    files = base_files(base)
    if snapshot:
        if not has_processor:
            refuse_other_tasks(base, files[0])
        snapshot.fetch(map(base.in_repo, files))
    return base
