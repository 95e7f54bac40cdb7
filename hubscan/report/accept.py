"""The accept list: results that someone reviewed, each tied to the weights' hash."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

from hubscan.report.records import Acceptance
from hubscan.report.report import Report


@dataclass(frozen=True)
class Accepted:
    """`targets` narrows the entry to findings about those classes."""

    sha256: tuple[str, ...]
    reason: str
    verdict: Literal["flagged", "inconclusive"] = "flagged"
    targets: tuple[int, ...] | None = None


def accept(report: Report, entries: Sequence[Accepted]) -> Report:
    """Marks the report if the entries cover every file that did not pass. The verdict stays.

    An acceptance that the report came with is its publisher's word, and is dropped.
    """
    report = replace(report, acceptance=None)
    failing = [file for file in report.model.weights if file.verdict != "pass"]
    if not failing or not all(file.skipped for file in report.model.unscanned):
        return report
    reasons = []
    for file in failing:
        fitting = [
            entry.reason
            for entry in entries
            if file.sha256 in entry.sha256
            and file.verdict == entry.verdict
            and (entry.targets is None or set(report.targets) <= set(entry.targets))
        ]
        if not fitting:
            return report
        reasons.append(fitting[0])
    hashes = tuple(dict.fromkeys(file.sha256 for file in failing))
    return replace(report, acceptance=Acceptance(hashes, " ".join(dict.fromkeys(reasons))))
