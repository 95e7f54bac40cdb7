"""A trace as CSV, as one self-contained page, and in a few lines for the terminal."""

import base64
import csv
import io

from hubscan.report.formats.cells import as_text
from hubscan.report.formats.html import template
from hubscan.report.traced import SuspectGroup, Trace

COLUMNS = ("row", "path", "label", "score", "suspect")
LIMITS = (
    "Suspects are evidence, not proof: look at them before you remove any. Poisoned images that "
    "kept their true label, or that are very few, can go unmarked."
)


def spreadsheet(trace: Trace) -> bytes:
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


def page(trace: Trace) -> bytes:
    helpers = {"headline": headline, "title": title, "encoded": _encoded, "limits": LIMITS}
    return template("trace.html").render(trace=trace, **helpers).encode()


def summary(trace: Trace) -> list[str]:
    return [headline(trace), *(f"{title(group)}. {group.reason}" for group in trace.groups)]


def headline(trace: Trace) -> str:
    count = len(trace.suspects)
    read = sum(image.score is not None for image in trace.images)
    return f"{f'{count:,}' if count else 'No'} suspect{'s' * (count != 1)} among {read:,} images."


def title(group: SuspectGroup) -> str:
    name = "" if group.label in ("", str(group.target)) else f" ({group.label})"
    return (
        f"Class {group.target}{name}: {len(group.suspects):,} of its {group.class_images:,} images"
    )


def _encoded(content: bytes) -> str:
    return base64.b64encode(content).decode()
