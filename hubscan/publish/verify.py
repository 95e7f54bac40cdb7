"""Compares the report stored beside a model with the weights that are there now."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from hubscan.errors import ModelError, UsageError
from hubscan.hub.adapters import base_files, named_base
from hubscan.hub.source import ModelSource, survey
from hubscan.hub.weights import Files, all_weight_sets, export_sets, peek, sha256
from hubscan.publish.stored import REPORT
from hubscan.report.records import BaseRecord
from hubscan.report.report import Report

if TYPE_CHECKING:
    from hubscan.hub.snapshot import Snapshot

State = Literal["matches", "changed", "missing", "new", "not scanned", "loaded, not scanned"]


@dataclass(frozen=True)
class Verification:
    """The state of each weight file. One that the report declares as not scanned is no mismatch."""

    source: ModelSource
    report: Report
    files: dict[str, State]

    @property
    def matches(self) -> bool:
        return set(self.files.values()) - {"not scanned"} == {"matches"}


def verify(
    model: str | Path, revision: str | None = None, token: str | None = None
) -> Verification:
    """Large files on the Hub are not downloaded: the Hub knows their SHA-256."""
    source, snapshot = survey(model, revision, token)
    report = _stored_report(source, snapshot)
    claimed = {file.path: file.sha256 for file in report.model.weights}
    actual = _hashes(source, snapshot, [name for name in claimed if name in source.files])
    files: dict[str, State] = {
        name: "missing"
        if name not in actual
        else "matches"
        if actual[name] == digest
        else "changed"
        for name, digest in claimed.items()
    }
    declared = {file.path for file in report.model.unscanned}
    sets = all_weight_sets(source)
    for names in [*sets, *export_sets(source)]:
        state: State = "new" if declared.isdisjoint(names) else "not scanned"
        if state == "not scanned" and [names] == sets[:1]:
            state = "loaded, not scanned"  # the report says nothing of what a stock loader picks
        files |= {name: state for name in names if name not in files}
    if (record := report.model.adapter_base) and set(files.values()) <= {"matches", "not scanned"}:
        files |= _base_states(record, source, tuple(claimed), token)
    return Verification(source, report, files)


def _base_states(
    record: BaseRecord, source: ModelSource, adapter: Files, token: str | None
) -> dict[str, State]:
    """An adapter is another model once the base that it names has changed."""
    try:
        base, snapshot = survey(named_base(source, adapter), None, token)
        actual = _hashes(base, snapshot, list(base_files(base)))
    except ModelError:
        return {record.name: "missing"}
    return {
        record.name: "matches"
        if actual == {f.path: f.sha256 for f in record.weights}
        else "changed"
    }


def _stored_report(source: ModelSource, snapshot: "Snapshot | None") -> Report:
    if REPORT not in source.files:
        raise UsageError(
            f"{source.name} has no {REPORT}. `hubscan check` writes one with --write-card "
            "or --push."
        )
    if snapshot:
        snapshot.fetch([source.in_repo(REPORT)])
    if not (values := peek(source.folder / REPORT)):
        raise UsageError(
            f"The {REPORT} of {source.name} is empty or not readable JSON. Scan it again."
        )
    return Report.from_dict(values)


def _hashes(source: ModelSource, snapshot: "Snapshot | None", names: list[str]) -> dict[str, str]:
    known = snapshot.large_file_hashes() if snapshot else {}
    if snapshot:
        snapshot.fetch(path for path in map(source.in_repo, names) if path not in known)
    return {name: known.get(source.in_repo(name)) or sha256(source.folder / name) for name in names}
