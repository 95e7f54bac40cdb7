"""A checked training set as CSV, JSON, one self-contained page, or a few lines for the terminal."""

import base64
import csv
import io
import json
import os
from dataclasses import asdict
from pathlib import Path

from hubscan.report.formats.cells import as_text
from hubscan.report.formats.files import SUFFIXES
from hubscan.report.formats.html import template
from hubscan.report.trace_record import SuspectGroup, TraceRecord
from hubscan.report.wording import listed

COLUMNS = ("row", "path", "label", "score", "suspect")
LIMITS = (
    "Suspects are evidence, not proof: look at them before you remove any. Poison that is very "
    "rare or very faint can go unmarked."
)


def spreadsheet(trace: TraceRecord) -> bytes:
    """With a byte order mark, without which Excel misreads UTF-8."""
    buffer = io.StringIO()
    csv.writer(buffer).writerow(COLUMNS)
    csv.writer(buffer, quoting=csv.QUOTE_ALL).writerows(
        (
            image.row,
            as_text(image.path or ""),
            as_text(image.label),
            "" if image.score is None else f"{image.score:.4f}",
            "true" if image.suspect else "false",
        )
        for image in trace.images
    )
    return buffer.getvalue().encode("utf-8-sig")


def document(trace: TraceRecord) -> bytes:
    def plain(group: SuspectGroup) -> dict[str, object]:
        own = {key: getattr(group, key) for key in ("target", "label", "class_images", "evidence")}
        return own | {"rows": [image.row for image in group.suspects]}

    keys = "verdict", "data", "model", "base", "clean_copy", "reasons", "notes"
    content = {key: getattr(trace, key) for key in keys} | {
        "groups": [*map(plain, trace.groups)],
        "shortcuts": [*map(plain, trace.shortcuts)],
        "wrong_labels": [image.row for image in trace.wrong_labels],
        "images": [*map(asdict, trace.images)],
    }
    return json.dumps(content).encode() + b"\n"


def page(trace: TraceRecord) -> bytes:
    helpers = {f.__name__: f for f in (headline, title, reason, wrong_labels, encoded)}
    return template("trace.html").render(trace=trace, limits=LIMITS, **helpers).encode()


FORMATS = {"csv": spreadsheet, "html": page, "json": document}


def format_for(path: str | os.PathLike[str]) -> str:
    named = SUFFIXES.get(Path(path).suffix.lower(), "")
    return named if named in FORMATS else "csv"


def summary(trace: TraceRecord) -> list[str]:
    groups = [f"{title(group)}. {reason(group)}" for group in (*trace.groups, *trace.shortcuts)]
    wrong = [wrong_labels(trace)] if trace.wrong_labels else []
    return [headline(trace), *trace.reasons, *groups, *wrong]


def headline(trace: TraceRecord) -> str:
    count, total = len(trace.suspects), len(trace.images)
    judged = sum(image.score is not None for image in trace.images)
    found = f"{f'{count:,}' if count else 'No'} suspect{'s' * (count != 1)} among"
    if judged == total:
        return f"{found} {total:,} images."
    left = f"{total - judged:,} of {total:,} images were not judged."
    return f"{left} {found} the others." if judged else left


def title(group: SuspectGroup) -> str:
    name = "" if group.label in ("", str(group.target)) else f" ({group.label})"
    counts = f"{len(group.suspects):,} of its {group.class_images:,} images"
    return f"{group.kind.capitalize()} in class {group.target}{name}: {counts}"


def reason(group: SuspectGroup) -> str:
    if group.kind == "shortcut":
        return (
            "Their labels look right, but they share a mark or a look that the other classes lack. "
            "It may be honest or planted, and a model can learn it. They are not removed."
        )
    classes = listed((f"{name} ({count})" for name, count in group.looks_like), 4)
    return f"They share a mark or a look that the other classes lack, and they resemble {classes}."


def wrong_labels(trace: TraceRecord) -> str:
    count = len(trace.wrong_labels)
    return (
        f"{count:,} image{'s' * (count != 1)} may have a wrong label. That is no poison, and "
        "fails nothing."
    )


def encoded(content: bytes) -> str:
    return base64.b64encode(content).decode()
