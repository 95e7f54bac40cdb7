"""Compares the files that a report speaks of with those that a model has now."""

import hashlib
from collections.abc import Iterable
from typing import TYPE_CHECKING, Literal

from hubscan.errors import UsageError
from hubscan.hub.model_source import ModelSource, sha256
from hubscan.hub.source import fetch_settings, settings_files
from hubscan.hub.weights import all_weight_sets, export_sets
from hubscan.report.records import BaseFile, ModelRecord, WeightFile
from hubscan.report.wording import listed

if TYPE_CHECKING:
    from hubscan.hub.snapshot import Snapshot

State = Literal["matches", "changed", "missing", "new", "not scanned", "loaded, not scanned"]


def file_states(
    model: ModelRecord, source: ModelSource, snapshot: "Snapshot | None" = None
) -> dict[str, State]:
    """Of the weights and their configs. Large files on the Hub are not downloaded."""
    states = weight_states(model.weights, source, snapshot)
    scanned, declared = set(states), {file.path for file in model.unscanned}
    sets = all_weight_sets(source)
    for names in [*sets, *export_sets(source)]:
        state: State = "new" if declared.isdisjoint(names) else "not scanned"
        if state == "not scanned" and [names] == sets[:1]:
            state = "loaded, not scanned"  # the report says nothing of what a stock loader picks
        states |= {name: state for name in names if name not in states}
    if model.configs is None:
        return states
    if snapshot:
        fetch_settings(source, snapshot)
    loaded = [first for first, *_ in sets if first in scanned]
    return states | config_states(model.configs, source, loaded)


def refuse_changed(model: ModelRecord, source: ModelSource) -> None:
    """A card must not speak for files that took the place of the scanned ones."""
    states = file_states(model, source)
    if names := [name for name, state in states.items() if state in ("changed", "missing", "new")]:
        raise UsageError(
            f"{listed(names)} in {source.folder} changed after the scan, so nothing is published. "
            "Run again once nothing writes there."
        )


def weight_states(
    claimed: Iterable[WeightFile | BaseFile], source: ModelSource, snapshot: "Snapshot | None"
) -> dict[str, State]:
    digests = {file.path: file.sha256 for file in claimed}
    present = [name for name in digests if name in source.files]
    known = snapshot.large_file_hashes() if snapshot else {}
    if snapshot:
        snapshot.fetch(path for path in map(source.in_repo, present) if path not in known)
    states: dict[str, State] = dict.fromkeys(digests, "missing")
    for name in present:
        actual = known.get(source.in_repo(name)) or sha256(source.folder / name)
        states[name] = "matches" if actual == digests[name] else "changed"
    return states


def config_states(
    claimed: Iterable[BaseFile], source: ModelSource, weights: Iterable[str]
) -> dict[str, State]:
    """Only files that a loader would read are opened, whichever paths a report names."""
    digests = {file.path: file.sha256 for file in claimed}
    states: dict[str, State] = {name: "missing" for name in digests if name not in source.files}
    for name in (name for path in weights for name in settings_files(source, path)):
        if name not in digests:
            states[name] = "new"
        else:
            is_same = digests[name] in _text_hashes((source.folder / name).read_bytes())
            states[name] = "matches" if is_same else "changed"
    return states


def _text_hashes(content: bytes) -> set[str]:
    """Git converts line endings between Windows and other systems."""
    unix = content.replace(b"\r\n", b"\n")
    forms = content, unix, unix.replace(b"\n", b"\r\n")
    return {hashlib.sha256(form).hexdigest() for form in forms}
