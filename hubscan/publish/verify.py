"""Tells whether the report stored beside a model still speaks for that model, and its card too."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from hubscan.errors import ModelError, UsageError
from hubscan.hub.adapters import base_files, named_base, with_adapter_base
from hubscan.hub.model_source import ModelSource
from hubscan.hub.source import CARD, fetch, fetch_settings, survey
from hubscan.hub.weights import Files, peek, weight_sets
from hubscan.publish.bundle import read_card
from hubscan.publish.card import section_of
from hubscan.publish.files import State, config_states, file_states, weight_states
from hubscan.publish.stored import REPORT
from hubscan.report.records import BaseRecord
from hubscan.report.report import Report
from hubscan.report.wording import outcome

if TYPE_CHECKING:
    from hubscan.hub.snapshot import Snapshot

FITTING = {"matches", "not scanned"}
DESCRIBED = "labels and preprocessing"
# These name the library's implementation, which depends on what is installed.
IMPLEMENTATION = ("source", "backend")


@dataclass(frozen=True)
class Verification:
    """The state of each file. One that the report declares as not scanned is no mismatch.

    `report` lacks the acceptance that it was stored with, which is only its publisher's word.
    """

    source: ModelSource
    report: Report
    files: dict[str, State]

    @property
    def matches(self) -> bool:
        return bool(self.report.model.weights) and set(self.files.values()) <= FITTING


def verify(
    model: str | Path, revision: str | None = None, token: str | None = None
) -> Verification:
    source, snapshot = survey(model, revision, token)
    report = replace(_stored_report(source, snapshot), acceptance=None)
    files = file_states(report.model, source, snapshot)
    scanned = [names for names in weight_sets(source) if files.get(names[0]) == "matches"]
    if scanned and set(files.values()) <= FITTING:
        if record := report.model.adapter_base:
            files[record.name] = _base_state(record, source, _judged(report, scanned), token)
        if report.model.configs is None and set(files.values()) <= FITTING:
            if snapshot:
                fetch_settings(source, snapshot)
            files[DESCRIBED] = _described_state(report, source, _judged(report, scanned), token)
    if (section := section_of(read_card(source.folder))) is not None:
        files[CARD] = _card_state(section, report)
    return Verification(source, report, files)


def _judged(report: Report, scanned: list[Files]) -> Files:
    """The set of weights that the report's evidence is about."""
    return next((names for names in scanned if report.model.weights[0].path in names), scanned[0])


def _base_state(
    record: BaseRecord, source: ModelSource, adapter: Files, token: str | None
) -> State:
    """An adapter is another model once the base that it names has changed."""
    try:
        base, snapshot = survey(named_base(source, adapter), None, token)
        names = base_files(base)
    except ModelError:
        return "missing"
    states = weight_states(record.weights, base, snapshot)
    is_same_set = set(states) == set(names)
    if record.configs is not None:
        states |= config_states(record.configs, base, names[:1])
    return "matches" if is_same_set and set(states.values()) == {"matches"} else "changed"


def _described_state(report: Report, source: ModelSource, files: Files, token: str | None) -> State:
    """A report without hashes of the configs still tells what they made of the weights."""
    from hubscan.models.load import load

    fetch(source, files, token)
    try:
        model = load(with_adapter_base(source, files, token), files)
    except ModelError:
        return "changed"
    now = model.preprocessing.describe()
    keys = report.preprocessing.keys() - IMPLEMENTATION
    same_input = all(now.get(key) == report.preprocessing[key] for key in keys)
    same_labels = list(model.labels) == [entry.label for entry in report.classes]
    return "matches" if same_input and same_labels else "changed"


def _card_state(section: str, report: Report) -> State:
    """The verdict is the section's first bold word."""
    bold = re.search(r"\*\*(\w+)", section)
    same_verdict = bold and bold[1].lower() == outcome(report)
    same_weights = all(file.sha256 in section for file in report.model.weights)
    return "matches" if same_verdict and same_weights else "changed"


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
