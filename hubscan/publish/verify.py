"""Compares the report stored beside a model with the weights that are there now."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from hubscan.errors import UsageError
from hubscan.hub.source import ModelSource, survey
from hubscan.hub.weights import all_weight_sets, foreign_weights, peek, sha256
from hubscan.publish.stored import REPORT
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
    for names in [*sets, *((name,) for name in foreign_weights(source))]:
        state: State = "new" if declared.isdisjoint(names) else "not scanned"
        if state == "not scanned" and [names] == sets[:1]:
            state = "loaded, not scanned"  # the report says nothing of what a stock loader picks
        files |= {name: state for name in names if name not in files}
    return Verification(source, report, files)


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
