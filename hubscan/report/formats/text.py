"""The terminal report."""

import re
import textwrap
from collections.abc import Sequence

from hubscan.report import wording
from hubscan.report.formats.commands import next_steps
from hubscan.report.formats.facts import Row, before_and_after, facts
from hubscan.report.records import ScanRecord

WIDTH = 88
INDENT = "  "
WORKFLOW_COMMAND = re.compile(r"^(\s*:)(?=:)|(##)(?=(vso)?\[)", re.M)


def inert(lines: str) -> str:
    """CI runners obey log lines that start with `::` or hold `##[`. A space disarms both."""
    return WORKFLOW_COMMAND.sub(r"\1\2 ", lines)


def text(report: ScanRecord) -> str:
    title = f"{wording.outcome(report).upper()}  {wording.printable(report.model.name)}"
    headline = wording.headline(report)
    blocks = [
        [title, _wrapped(f"{headline[0].upper()}{headline[1:]}.")],
        [_wrapped(sentence) for sentence in wording.explanation(report)],
    ]
    if record := report.purification:
        blocks += [
            [_wrapped(wording.purification_sentence(report))],
            _columns(before_and_after(record, brief=True)),
            [_wrapped(wording.TRUE_TRIGGER)],
        ]
    rows = [*facts(report, brief=True), *(("Note", note) for note in wording.notes(report))]
    widest = max(len(name) for name, _ in rows)
    blocks += [[_wrapped(value, f"{name:{widest}}  ") for name, value in rows], _advice(report)]
    return inert("\n\n".join("\n".join(block) for block in blocks if block)) + "\n"


def _advice(report: ScanRecord) -> list[str]:
    if report.verdict == "pass":
        return [_wrapped(wording.LIMITS)]
    steps = next_steps(report)
    if steps and any(finding.picture for finding in report.findings):
        steps.insert(1, ("The HTML report (--output report.html) shows the trigger.", None))
    lines = []
    for advice, command in steps:
        lines += [_wrapped(advice), *([INDENT * 2 + command] if command else [])]
    return lines


def _wrapped(sentence: str, lead: str = "") -> str:
    return textwrap.fill(
        wording.printable(sentence),
        WIDTH,
        initial_indent=INDENT + lead,
        subsequent_indent=INDENT + " " * len(lead),
        break_long_words=False,
        break_on_hyphens=False,
    )


def _columns(rows: Sequence[Row]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    return [INDENT + wording.printable(line) for line in lines]
