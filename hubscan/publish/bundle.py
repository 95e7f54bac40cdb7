"""The files and the text that publish a report."""

import json
import os
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from hubscan.errors import UsageError
from hubscan.hub.source import CARD
from hubscan.publish.card import with_section
from hubscan.publish.stored import PREFIX, REPORT
from hubscan.report.formats.markdown import markdown, pictures
from hubscan.report.formats.render import render
from hubscan.report.report import Report

TITLE = "Backdoor scan"
CLAIM = (
    f"This is the publisher's own claim. The full report is [{REPORT}]({REPORT}); "
    "`hubscan verify` tells whether it still matches the model."
)
PURIFIED_EARLIER = (
    "These weights were purified before this scan, whose images the repair may have trained on. "
    "So the only accuracy given is the one measured then."
)
FROM_THEN = "At the purification: "


def read_card(folder: Path, name: str = CARD) -> bytes:
    """The card or a file that goes with it, or nothing."""
    try:
        return (folder / name).read_bytes()
    except FileNotFoundError:
        return b""
    except OSError as error:
        raise UsageError(f"{folder / name} cannot be read ({error.strerror}). Fix that.") from None


def bundle(report: Report, readme: bytes) -> dict[str, bytes]:
    """By file name. The card comes last, so that it is written after what it links to."""
    files = {PREFIX + name: png for name, png in pictures(report).items()}
    files[REPORT] = render([report], "json").encode()
    section = f"{markdown(report, images=PREFIX, title=TITLE)}\n{CLAIM}"
    return files | {CARD: with_section(readme, section)}


def as_published(report: Report, name: str) -> Report:
    """Names the model as its readers do, and keeps only the last part of this machine's paths."""
    places = (
        report.settings.data,
        report.settings.train_data,
        report.data.origin if report.data else None,
        report.settings.base,
        report.model.adapter_base.name if report.model.adapter_base else None,
    )
    short = {path: Path(path).name for path in places if path} | {report.model.name: name}
    local = sorted(filter(os.path.isabs, short), key=len, reverse=True)
    if local:
        paths = re.compile(rf"(?<![\w./-])({'|'.join(map(re.escape, local))})(?![\w-])")
        values = _in_text(report.to_dict(), lambda text: paths.sub(lambda m: short[m[0]], text))
        report = Report.from_dict(values)
    return replace(report, model=replace(report.model, name=name))


def _in_text(value: Any, edit: Callable[[str], str]) -> Any:
    if isinstance(value, dict):
        return {key: v if key == "picture" else _in_text(v, edit) for key, v in value.items()}
    if isinstance(value, list):
        return [_in_text(item, edit) for item in value]
    return edit(value) if isinstance(value, str) else value


def with_purification(report: Report, stored: bytes) -> Report:
    """A new scan of purified weights keeps what the stored report says of their making."""
    earlier = _parsed(stored)
    if report.purification or not (earlier and earlier.purification):
        return report
    repaired = {file.sha256 for file in earlier.purification.after.weights}
    if not repaired <= {file.sha256 for file in report.model.weights}:
        return report
    if PURIFIED_EARLIER in earlier.notes:
        caveats = [note for note in earlier.notes if note.startswith(FROM_THEN)]
    else:
        caveats = [FROM_THEN + note for note in earlier.notes if note not in report.notes]
    notes = (*report.notes, PURIFIED_EARLIER, *caveats)
    return replace(report, purification=earlier.purification, accuracy=None, notes=notes)


def same_but_for_commit(report: Report, stored: bytes) -> Report | None:
    """The stored report, if merging it is all that has happened to the model since."""
    if not (earlier := _parsed(stored)):
        return None
    model = replace(report.model, commit=earlier.model.commit, revision=earlier.model.revision)
    return earlier if replace(report, model=model).to_dict() == earlier.to_dict() else None


def _parsed(stored: bytes) -> Report | None:
    try:
        return Report.from_dict(json.loads(stored))
    except (ValueError, RecursionError):
        return None
