"""The audit folder: a stored format, described in docs/audit.md.

`cache/` holds every finished scan under the hash of what went into it, and is all that a later
run relies on. `reports/` and the index are made from it. Each file is replaced in one step.
"""

import hashlib
import json
import os
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from hubscan.errors import UsageError
from hubscan.hub.weights import peek
from hubscan.report.formats.render import render
from hubscan.report.report import Report

FORMAT_VERSION = 1
MARKER = "audit.json"
VERSION_KEY = "hubscan_audit_version"
REPORT_FILE = re.compile(r".*-[0-9a-f]{12}\.(json|html)")


class AuditFolder:
    def __init__(self, path: Path) -> None:
        self.path = path

    def cached(self, key: str) -> Path:
        return self.path / "cache" / f"{key}.json"

    def recall(self, key: str) -> dict[str, Any]:
        """Empty where nothing was kept, or where it is damaged."""
        return peek(self.cached(key))

    def keep(self, key: str, values: dict[str, Any]) -> None:
        self.write(self.cached(key), json.dumps(values).encode())

    def forget(self, key: str) -> None:
        self.cached(key).unlink(missing_ok=True)

    def recall_report(self, key: str) -> Report | None:
        try:
            return Report.from_dict(self.recall(key))
        except UsageError:
            return None

    def show_report(self, name: str, report: Report) -> Path:
        """Writes the JSON and the page, unless they are up to date. Returns the JSON's path."""
        file = self.path / "reports" / f"{_stem(name)}.json"
        content, page = render([report], "json").encode(), file.with_suffix(".html")
        if not (page.is_file() and file.is_file() and file.read_bytes() == content):
            file.unlink(missing_ok=True)  # Written last, it vouches for the page.
            self.write(page, render([report], "html").encode())
            self.write(file, content)
        return file

    def show_only(self, names: Collection[str]) -> None:
        """An old pass must not stand for a model that has changed or gone. The cache keeps it."""
        stems = set(map(_stem, names))
        for file in self.path.glob("reports/*"):
            if REPORT_FILE.fullmatch(file.name) and file.stem not in stems:
                file.unlink()

    def write(self, file: Path, content: bytes) -> None:
        draft = self.path / ".draft"
        with _writing(self.path):
            file.parent.mkdir(exist_ok=True)
            with draft.open("wb") as stream:
                stream.write(content)
                stream.flush()
                os.fsync(stream.fileno())
            draft.replace(file)


def check_place(path: Path) -> None:
    """Refuses a folder that holds something else, or a format that this release cannot read."""
    with _writing(path):
        if not path.exists() or all(name.startswith(".") for name in os.listdir(path)):
            return
    version = peek(path / MARKER).get(VERSION_KEY)
    if version is None:
        raise UsageError(
            f"{path} holds other files and no {MARKER} from hubscan. Name a new or empty folder "
            "as --output."
        )
    if version != FORMAT_VERSION:
        raise UsageError(
            f"{path} is an audit folder of version {version!r}, and this hubscan reads version "
            f"{FORMAT_VERSION}. Upgrade hubscan, or choose another --output."
        )


@contextmanager
def opened(path: Path) -> Iterator[AuditFolder]:
    """One audit at a time. The system frees the lock of a process that is killed."""
    check_place(path)
    lock = FileLock(path / ".lock")
    with _writing(path):
        path.mkdir(parents=True, exist_ok=True)
        with suppress(Timeout):
            lock.acquire(blocking=False)
    if not lock.is_locked:
        raise UsageError(f"Another audit is writing to {path}. Wait, or choose another --output.")
    try:
        folder = AuditFolder(path)
        folder.write(path / MARKER, json.dumps({VERSION_KEY: FORMAT_VERSION}).encode() + b"\n")
        yield folder
    finally:
        lock.release()


def _stem(name: str) -> str:
    """A file name for any system. The hash tells `a/b` from `a_b`, and `A` from `a`."""
    plain = re.sub(r"[^A-Za-z0-9_-]+", "_", name.replace("/", "--"))[-80:].strip("-_") or "model"
    return f"{plain}-{hashlib.sha256(name.encode('utf-8', 'surrogatepass')).hexdigest()[:12]}"


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UsageError(
            f"{path} cannot be written ({error.strerror}). Put that right and run the audit "
            "again, or choose another --output."
        ) from None
