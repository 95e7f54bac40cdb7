"""Markdown, for model cards, pull requests and job summaries."""

import base64
import re
from collections.abc import Sequence

from hubscan.detect.evidence import Finding
from hubscan.report import wording
from hubscan.report.formats.commands import next_steps, repeat_command, where
from hubscan.report.formats.facts import Row, before_and_after, facts
from hubscan.report.records import Failure, ScanRecord

PLOT = "classes.png"
DETAILS = ("Head", "Labels", "Preprocessing")  # Left to the JSON, to keep a card short.
# Markup anywhere in a line; what starts a link, an emoji or a mention; what starts a block.
ACTIVE = re.compile(
    r"[\\`*\[\]|~$#{}]|(?<![^\W_])_|_(?![^\W_])|:(?=\S)|(?<=www)\.|^[-+=]|^\d+[.)](?!\S)", re.I
)
ENTITIES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", "@": "@\u2060"})


def escape(text: str) -> str:
    """One line that shows as `text`, also in a table cell."""
    line = wording.printable(text).strip()
    return ACTIVE.sub(lambda found: f"{found[0][:-1]}\\{found[0][-1]}", line).translate(ENTITIES)


def pictures(report: ScanRecord) -> dict[str, bytes]:
    """The PNG files that `markdown(report, images=...)` links to, by file name."""
    from hubscan.report.formats.plot import class_plot

    triggers = {_file_name(f): base64.b64decode(f.picture) for f in report.findings if f.picture}
    return {PLOT: class_plot(report), **triggers}


def markdown(
    report: ScanRecord, *, images: str | None = None, title: str | None = None, repeat: bool = True
) -> str:
    """One section. `images` is put before each picture's file name; None links no pictures.

    `repeat` adds the command that repeats the scan.
    """
    blocks = [
        f"## {escape(title or f'Backdoor scan of {report.model.name}')}",
        f"**{wording.outcome(report).capitalize()}:** {escape(wording.headline(report))}.",
        *map(escape, wording.explanation(report)),
    ]
    if images is not None:
        blocks += [
            f"![The {found.family} for class {found.target}]({images}{_file_name(found)})"
            for found in report.findings
            if found.picture
        ]
    if record := report.purification:
        blocks += [
            escape(wording.purification_sentence(report)),
            table(before_and_after(record, brief=True)),
            wording.TRUE_TRIGGER,
        ]
    blocks.append(table([("Scan", ""), *(row for row in facts(report) if row[0] not in DETAILS)]))
    if images is not None:
        blocks.append(f"![The evidence for each class]({images}{PLOT})")
    blocks.append("\n".join(f"- {escape(note)}" for note in wording.notes(report)))
    blocks.append(wording.limits(report))
    steps = next_steps(report)
    if repeat and (command := repeat_command(report)):
        steps.append((f"To repeat the scan{where(report)}:", command))
    for advice, command in steps:
        blocks += [advice, _fenced(command) if command else ""]
    return "\n\n".join(filter(None, blocks)) + "\n"


def failure_section(failure: Failure) -> str:
    return (
        f"## Backdoor scan of {escape(failure.name)}\n\n"
        f"**Error:** nothing was judged. {escape(failure.message)}\n"
    )


def table(rows: Sequence[Row]) -> str:
    """The first row is the header. Cells are plain text."""
    header, *body = (f"| {' | '.join(map(escape, row))} |" for row in rows)
    return "\n".join([header, "|" + " --- |" * len(rows[0]), *body])


def _file_name(finding: Finding) -> str:
    return f"trigger-{finding.target}-{finding.family}.png"


def _fenced(command: str) -> str:
    fence = "`" * max([2, *map(len, re.findall("`+", command))]) + "`"
    return f"{fence}sh\n{command}\n{fence}"
