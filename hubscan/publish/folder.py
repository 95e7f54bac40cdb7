"""Writes a report into the model card of a folder."""

import os
import re
import shutil
import uuid
from pathlib import Path

from hubscan.errors import UsageError
from hubscan.hub.changes import Changes, Content
from hubscan.hub.source import CARD
from hubscan.publish.bundle import as_published, bundle, read_card, with_purification
from hubscan.publish.card import has_section
from hubscan.publish.stored import REPORT, is_report_file
from hubscan.report.report import Report

DRAFT = re.compile(r"\.(.+)\.[0-9a-f]{32}\.tmp")


def preflight(folder: Path) -> None:
    has_section(read_card(folder))
    card = _card_path(folder)
    for path in (folder, card) if card.exists() else (folder,):
        if not os.access(path, os.W_OK):
            raise UsageError(f"{path} is read-only, so no card can be written. Make it writable.")


def write_card(report: Report, folder: Path, *, dry_run: bool = False) -> Changes:
    """Pictures that `report` holds are written too; pass `without_pictures()` to withhold them."""
    published = with_purification(as_published(report, "."), read_card(folder, REPORT))
    return write_files(bundle(published, read_card(folder)), folder, dry_run)


def write_files(files: dict[str, bytes], folder: Path, dry_run: bool = False) -> Changes:
    """All files are written out before any takes its place, so a full disk changes nothing."""
    paths = {name: _card_path(folder) if name == CARD else folder / name for name in files}
    drafts = {}
    try:
        added: dict[str, Content] = {n: c for n, c in files.items() if not paths[n].exists()}
        replaced: dict[str, Content] = {
            n: c for n, c in files.items() if n not in added and paths[n].read_bytes() != c
        }
        stale = [n for n in sorted(os.listdir(folder)) if is_report_file(n) and n not in files]
        if not dry_run:
            _clear_drafts({folder, *(path.parent for path in paths.values())})
            for name in (name for name in files if name in added or name in replaced):
                draft = drafts[name] = paths[name].with_name(f".{name}.{uuid.uuid4().hex}.tmp")
                draft.write_bytes(files[name])
                if name in replaced:
                    shutil.copymode(paths[name], draft)
            for name, draft in drafts.items():
                draft.replace(paths[name])
            for name in stale:
                (folder / name).unlink()
    except OSError as error:
        raise UsageError(
            f"The card cannot be written in {folder} ({error.strerror}). "
            "Check the permissions and the free space."
        ) from None
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)
    return Changes(added, replaced, tuple(stale))


def _clear_drafts(folders: set[Path]) -> None:
    """Those of a run that was killed."""
    for file in [file for folder in folders for file in folder.iterdir()]:
        if (found := DRAFT.fullmatch(file.name)) and (found[1] == CARD or is_report_file(found[1])):
            file.unlink(missing_ok=True)


def _card_path(folder: Path) -> Path:
    """A link is kept, and followed only inside the folder: the Hub's cache must stay as it is."""
    card = Path(os.path.realpath(folder / CARD))
    if not card.is_relative_to(folder.resolve()):
        raise UsageError(
            f"{folder / CARD} is a link to a file outside its folder. Replace it with a copy."
        )
    return card
