"""Writes a report into a model's card."""

import os
from dataclasses import replace
from pathlib import Path

from hubscan.errors import UsageError
from hubscan.hub.source import survey
from hubscan.publish import folder as on_disk
from hubscan.publish.files import refuse_changed
from hubscan.report.formats.commands import is_live
from hubscan.report.report import Report


def write_card(
    report: Report, folder: str | os.PathLike[str], *, publish_trigger: bool = False
) -> None:
    """Adds the report to the README.md of `folder`, which must hold the files that were scanned.

    The trigger, and the names and pictures of images, are left out unless `publish_trigger`.
    """
    if is_live(report):
        raise UsageError(
            "A card speaks for files, and this report is on a live module. Save the model, and "
            "pass the report of hubscan.check(folder, data)."
        )
    source, _ = survey(Path(folder))
    on_disk.preflight(source.folder)
    refuse_changed(report.model, source)
    report = replace(report, model=replace(report.model, repo_id=None, revision=None, commit=None))
    on_disk.write_card(report if publish_trigger else report.without_pictures(), source.folder)
