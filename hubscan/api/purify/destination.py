"""The output folder. It is made beside its place, and appears there whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hubscan.api.subject import Subject
from hubscan.errors import UsageError
from hubscan.hub.source import DOCUMENTS, FAILED, SETTINGS_FILES
from hubscan.hub.weights import sha256
from hubscan.models.save import SETTINGS, WEIGHTS
from hubscan.publish.bundle import read_card
from hubscan.publish.card import has_section
from hubscan.publish.folder import write_card
from hubscan.publish.stored import REPORT, is_report_file
from hubscan.report.report import Report
from hubscan.report.wording import listed, purification_sentence

LOADED = (WEIGHTS, *SETTINGS, *SETTINGS_FILES)


class Destination:
    def __init__(self, output: str | Path) -> None:
        self.name = os.path.expanduser(output)
        self.path = Path(os.path.realpath(self.name))

    def check_place(self) -> None:
        """What can be told before the model is downloaded."""
        with self._writing():
            if self.path.exists() and not self.path.is_dir():
                raise UsageError(f"--output {self.name} is a file. Name a new folder.")
            if self.path == Path.cwd() or os.path.ismount(self.path):
                raise UsageError(
                    f"--output {self.name} is the working directory or a mount point, which cannot "
                    "be replaced in one step. Name a new folder inside it."
                )
            if self._names() and REPORT not in self._names():
                raise self._taken()

    def check_free(self, subject: Subject) -> None:
        """Only an empty folder, or a result that failed, may be replaced."""
        assert subject.source is not None
        if self.path.is_relative_to(subject.source.folder.resolve()):
            raise UsageError(
                f"--output {self.name} lies in the model's own folder, which is never changed. "
                "Name a folder outside it."
            )
        has_section(read_card(subject.source.folder))
        with self._writing():
            self._check_replaceable()
            self.path.parent.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.path.parent).close()

    def holds(self, files: dict[str, str]) -> bool:
        """Whether a loader would find exactly these files here, and no other weights."""
        with self._writing():
            return not self._strangers() and self._hashes() == files

    def fill(self, draft: Path, report: Report) -> dict[str, str]:
        """Adds the report to the model in `draft` and moves it here. Returns what `holds` takes."""
        write_card(report.without_pictures(), draft)
        with self._writing():
            if not (report.purification and report.purification.succeeded):
                text = f"Do not publish this model. {purification_sentence(report)}\n"
                (draft / FAILED).write_text(text, encoding="utf-8", errors="replace")
            self._check_replaceable()
            if self.path.exists():
                self.path.rename(draft.with_name("replaced"))
            draft.rename(self.path)
            return self._hashes()

    def _names(self) -> list[str]:
        return sorted(os.listdir(self.path)) if self.path.exists() else []

    def _hashes(self) -> dict[str, str]:
        return {name: sha256(self.path / name) for name in self._names() if name in LOADED}

    def _strangers(self) -> list[str]:
        """The files that purify does not write."""
        own = (*LOADED, FAILED, ".DS_Store")
        return [
            name
            for name in self._names()
            if not (name in own or DOCUMENTS.fullmatch(name) or is_report_file(name))
        ]

    def _check_replaceable(self) -> None:
        if FAILED in self._names() and (strangers := self._strangers()):
            raise UsageError(
                f"{self.name} is not empty: beside a failed result it holds {listed(strangers)}. "
                "Move that away, or name another --output."
            )
        if self._names() and FAILED not in self._names():
            raise self._taken()

    def _taken(self) -> UsageError:
        return UsageError(
            f"{self.name} is not empty, and is not the result of this same command. Remove it, or "
            "name another --output."
        )

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise UsageError(
                f"{self.name} cannot be written ({error.strerror}). Choose another --output."
            ) from None


@contextmanager
def staging(destination: Destination | None, key: str, *, active: bool) -> Iterator[Path]:
    """A place for a draft. It is named after the run, so a rerun clears what a kill left there."""
    if destination is None or not active:
        with tempfile.TemporaryDirectory(prefix="hubscan-") as scratch:
            yield Path(scratch, "model")
        return
    beside = destination.path.with_name(f".hubscan-{key[:16]}.tmp")
    shutil.rmtree(beside, ignore_errors=True)
    try:
        yield beside / "model"
    finally:
        shutil.rmtree(beside, ignore_errors=True)
