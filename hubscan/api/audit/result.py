"""What an audit found: one short entry per model. The reports stay on disk."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, get_args

from hubscan.report import wording
from hubscan.report.formats.text import inert
from hubscan.report.reasons import how_sure
from hubscan.report.records import Failure
from hubscan.report.report import Report
from hubscan.report.wording import printable

Status = Literal["flagged", "error", "inconclusive", "pending", "pass"]
WORST_FIRST: tuple[Status, ...] = get_args(Status)
WIDEST_NAME = 48
# Small images have no fitted score. Within its verdict, such a model sorts as if on the threshold.
UNSCORED = 0.0


@dataclass(frozen=True)
class Entry:
    """`verdict` is "error" or "pending" where there is no report.

    `report` is the path of the JSON report. `reused` says that no scan ran for this entry, because
    the same files had been scanned. `suspicion` is the score less the threshold for a flag, so
    that scans of different kinds compare.
    """

    model: str
    verdict: Status
    summary: str
    targets: tuple[int, ...] = ()
    flip_rate: float | None = None
    images: int | None = None
    accepted: bool = False
    reused: bool = False
    commit: str | None = None
    sha256: str | None = None
    report: Path | None = None
    doubted: tuple[int, ...] = ()
    suspicion: float | None = None


@dataclass(frozen=True, repr=False)
class Audit:
    """`entries` are sorted with the worst first. `left_out` hold weights but no classifier."""

    target: str
    folder: Path
    entries: tuple[Entry, ...]
    left_out: tuple[Failure, ...] = ()

    def __repr__(self) -> str:
        return f"<Audit of {self.target!r}: {tally(self)}>"

    def __str__(self) -> str:
        return _table(self)


def entry_of(name: str, report: Report, file: Path, reused: bool) -> Entry:
    headline = wording.headline(report)
    sentences = [f"{headline[0].upper()}{headline[1:]}."]
    scale = report.suspicion
    if report.verdict == "inconclusive" and not (report.doubted or report.data_free):
        sentences = list(report.reasons) or sentences
    elif scale and report.verdict != "pass" and (sure := how_sure(report, scale)):
        sentences.append(sure)
    if report.acceptance:
        sentences.append(f"Accepted after review: {report.acceptance.reason}")
    return Entry(
        name,
        report.verdict,
        " ".join(sentences),
        report.targets,
        max((finding.flip_rate for finding in report.triggers), default=None),
        report.data.images if report.data else 0,
        report.acceptance is not None,
        reused,
        report.model.commit,
        report.model.weights[0].sha256,
        file,
        report.doubted,
        round(scale.score - scale.flag_from, 2) if scale else None,
    )


def badness(entry: Entry) -> tuple[float, bool, float, float, str]:
    """Sorts the worst first. A result that someone accepted comes just before the passes."""
    rank = WORST_FIRST.index("pass") - 0.5 if entry.accepted else WORST_FIRST.index(entry.verdict)
    suspicion = UNSCORED if entry.suspicion is None else entry.suspicion
    return rank, not entry.doubted, -suspicion, -(entry.flip_rate or 0), entry.model


def tally(audit: Audit) -> str:
    counts = Counter(entry.verdict for entry in audit.entries)
    parts = ", ".join(f"{counts[status]:,} {status}" for status in WORST_FIRST if counts[status])
    return f"{len(audit.entries):,} model{'s' * (len(audit.entries) != 1)}: {parts}"


def image_count(entry: Entry) -> str:
    return "" if entry.images is None else f"{entry.images:,}" if entry.images else "none"


def _table(audit: Audit) -> str:
    rows = [("VERDICT", "MODEL", "IMAGES", "")] + [
        (entry.verdict, printable(entry.model), image_count(entry), printable(entry.summary))
        for entry in audit.entries
    ]
    width = min(max(len(row[1]) for row in rows), WIDEST_NAME)
    lines = [f"{a:12}  {b:{width}}  {c:>6}  {d}".rstrip() for a, b, c, d in rows]
    reused = sum(entry.reused for entry in audit.entries)
    lines += ["", f"{tally(audit)}." + f" {reused:,} needed no new scan." * bool(reused)]
    lines += [printable(f"Left out: {other.name}. {other.message}") for other in audit.left_out]
    lines.append(printable(f"Index and reports: {audit.folder / 'index.html'}"))
    return inert("\n".join(lines)) + "\n"
