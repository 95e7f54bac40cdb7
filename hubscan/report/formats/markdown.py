"""Markdown, for model cards, pull requests and job summaries."""

import base64
import re
from collections.abc import Sequence

from hubscan.report import wording
from hubscan.report.formats.advice import next_step, step_for_readers
from hubscan.report.formats.exhibits import exhibits, has_plot
from hubscan.report.formats.facts import Row, before_and_after, facts
from hubscan.report.formats.measurements import measurements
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

    shown = {exhibit.file: base64.b64decode(exhibit.picture) for exhibit in exhibits(report)}
    return ({PLOT: class_plot(report)} if has_plot(report) else {}) | shown


def markdown(
    report: ScanRecord, *, images: str | None = None, title: str | None = None, repeat: bool = True
) -> str:
    """One section. `images` is put before each picture's file name; None links no pictures.

    With a `title` it is published, and tells strangers how to scan, unless `repeat` is false.
    """
    blocks = [
        f"## {escape(title or f'Backdoor scan of {report.model.name}')}",
        f"**{wording.outcome(report).capitalize()}:** {escape(wording.headline(report))}.",
        *map(escape, wording.explanation(report)),
        *(escape(wording.among_them(report, group)) for group in report.poison if group.names),
    ]
    if images is not None:
        blocks += [f"![{escape(one.caption)}]({images}{one.file})" for one in exhibits(report)]
        blocks += [f"![What decided the verdict]({images}{PLOT})"] * has_plot(report)
    if step := step_for_readers(report) if title and repeat else next_step(report):
        blocks += [escape(step.advice), _fenced(step.command), escape(step.otherwise)]
    if record := report.purification:
        blocks += [
            escape(wording.purification_sentence(report)),
            table(before_and_after(record, brief=True)),
            wording.TRUE_TRIGGER,
        ]
    if measured := measurements(report):
        blocks.append(table(measured))
    blocks.append(table([("Scan", ""), *(row for row in facts(report) if row[0] not in DETAILS)]))
    blocks.append("\n".join(f"- {escape(note)}" for note in wording.notes(report)))
    blocks.append(wording.limits(report))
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


def _fenced(command: str) -> str:
    fence = "`" * max([2, *map(len, re.findall("`+", command))]) + "`"
    language = "python" if command.startswith("hubscan.") else "sh"
    return f"{fence}{language}\n{command}\n{fence}"
