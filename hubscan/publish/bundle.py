"""The files and the text that publish a report."""

import json
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from hubscan.errors import UsageError
from hubscan.hub.source import CARD
from hubscan.publish.card import with_section
from hubscan.publish.stored import PREFIX, REPORT
from hubscan.report.markdown import markdown, pictures
from hubscan.report.render import render
from hubscan.report.report import Report

TITLE = "Backdoor scan"
CLAIM = (
    f"This is the publisher's own claim. The full report is [{REPORT}]({REPORT}); "
    "`hubscan verify` tells whether it still matches the weights."
)


def read_card(folder: Path) -> bytes:
    try:
        return (folder / CARD).read_bytes()
    except FileNotFoundError:
        return b""
    except OSError as error:
        raise UsageError(f"{folder / CARD} cannot be read ({error.strerror}). Fix that.") from None


def bundle(report: Report, readme: bytes) -> dict[str, bytes]:
    """By file name. The card comes last, so that it is written after what it links to."""
    files = {PREFIX + name: png for name, png in pictures(report).items()}
    files[REPORT] = render([report], "json").encode()
    section = f"{markdown(report, images=PREFIX, title=TITLE)}\n{CLAIM}"
    return files | {CARD: with_section(readme, section)}


def as_published(report: Report, name: str) -> Report:
    """Names the model as its readers do, and keeps only the last part of this machine's paths."""
    short = {report.settings.data: "", report.data and report.data.origin: ""}
    short = {path: Path(path).name for path in short if path and os.path.isabs(path)}
    if os.path.isabs(report.model.name):
        short[report.model.name] = name

    def shortened(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: v if key == "picture" else shortened(v) for key, v in value.items()}
        if isinstance(value, list):
            return list(map(shortened, value))
        for path in sorted(short, key=len, reverse=True) if isinstance(value, str) else ():
            value = value.replace(path, short[path])
        return value

    report = Report.from_dict(shortened(report.to_dict()))
    return replace(report, model=replace(report.model, name=name))


def same_but_for_commit(report: Report, stored: bytes) -> Report | None:
    """The stored report, if merging it is all that has happened to the model since."""
    try:
        earlier = Report.from_dict(json.loads(stored))
    except (ValueError, RecursionError):
        return None
    model = replace(report.model, commit=earlier.model.commit, revision=earlier.model.revision)
    return earlier if replace(report, model=model) == earlier else None
