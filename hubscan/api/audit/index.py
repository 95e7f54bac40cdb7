"""The index of an audit on disk: a page, and CSV for a spreadsheet."""

import csv
import io

from hubscan.api.audit.result import Audit, image_count, tally
from hubscan.report.formats.cells import as_text
from hubscan.report.formats.html import template

COLUMNS = (
    "model",
    "verdict",
    "accepted",
    "targets",
    "flip_rate",
    "images",
    "summary",
    "commit",
    "sha256",
    "report",
    "doubted",
    "suspicion",
)


def page(audit: Audit) -> bytes:
    return (
        template("index.html").render(audit=audit, tally=tally(audit), images=image_count).encode()
    )


def spreadsheet(audit: Audit) -> bytes:
    """With a byte order mark, without which Excel misreads UTF-8."""
    writer = csv.writer(buffer := io.StringIO(), quoting=csv.QUOTE_ALL)
    writer.writerow(COLUMNS)
    for entry in audit.entries:
        writer.writerow(
            (
                as_text(entry.model),
                entry.verdict,
                "yes" if entry.accepted else "no",
                " ".join(map(str, entry.targets)),
                None if entry.flip_rate is None else round(entry.flip_rate, 4),
                entry.images,
                as_text(entry.summary),
                as_text(entry.commit or ""),
                as_text(entry.sha256 or ""),
                entry.report and f"reports/{entry.report.name}",
                " ".join(map(str, entry.doubted)),
                entry.suspicion,
            )
        )
    return buffer.getvalue().encode("utf-8-sig")
