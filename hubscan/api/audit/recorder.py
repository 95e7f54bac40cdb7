"""Keeps the audit folder in step with the results as they come in."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

from hubscan.api.audit import index
from hubscan.api.audit.find import Found, Model
from hubscan.api.audit.folder import AuditFolder
from hubscan.api.audit.result import Audit, Entry, badness, entry_of
from hubscan.api.audit.scan import Outcome
from hubscan.report.report import Report

INDEX_EVERY_SECONDS = 60
PENDING = "Not scanned yet. If the audit has stopped, run it again."


@dataclass(frozen=True)
class Hooks:
    """For a front end: `review` may accept a report, and `announce` hears of each new result."""

    review: Callable[[Report], Report] = lambda report: report
    announce: Callable[[Entry], None] = lambda entry: None


class Recorder:
    def __init__(self, target: str, found: Found, folder: AuditFolder, hooks: Hooks) -> None:
        self._target, self._left_out = target, tuple(found.left_out)
        self._folder, self._hooks = folder, hooks
        self._entries = {m.name: Entry(m.name, "pending", PENDING) for m in found.models}
        self._entries |= {f.name: Entry(f.name, "error", f.message) for f in found.unreadable}
        self._written = time.monotonic()

    def enter(self, model: Model, outcome: Outcome, *, reused: bool = False) -> None:
        if isinstance(outcome, str):
            entry = Entry(model.name, "error", outcome, commit=model.commit)
        else:
            report = self._hooks.review(_about(model, outcome))
            file = self._folder.show_report(model.name, report)
            entry = entry_of(model.name, report, file, reused)
        self._entries[model.name] = entry
        if not entry.reused:
            self._hooks.announce(entry)

    def drop_stale_reports(self) -> None:
        self._folder.show_only([name for name, entry in self._entries.items() if entry.report])

    def write_index_if_due(self) -> None:
        """Writing it after every model would cost a large audit time in the square of its size."""
        if time.monotonic() - self._written >= INDEX_EVERY_SECONDS:
            self.write_index()

    def write_index(self) -> Audit:
        folder, entries = self._folder, tuple(sorted(self._entries.values(), key=badness))
        audit = Audit(self._target, folder.path, entries, self._left_out)
        folder.write(folder.path / "index.csv", index.spreadsheet(audit))
        folder.write(folder.path / "index.html", index.page(audit))
        self._written = time.monotonic()
        return audit


def _about(model: Model, report: Report) -> Report:
    """The report may come from the same files under another name, or at an earlier commit."""
    name, scanned = str(model.folder or model.name), report.model
    if model.commit:
        now = replace(
            scanned, name=name, repo_id=model.name, revision=model.commit, commit=model.commit
        )
    else:
        now = replace(scanned, name=name, repo_id=None, revision=None, commit=None)
    if (now.name, now.commit) == (scanned.name, scanned.commit):
        return report
    where = scanned.name + (f" at commit {scanned.commit}" if scanned.commit else "")
    note = f"This result comes from the scan of {where}, which has the same weights and config."
    return replace(report, model=now, notes=(*report.notes, note))
