"""The output folder. It is made beside its place, and appears there whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from hubscan.api.subject import Subject
from hubscan.errors import UsageError
from hubscan.hub.source import CARD, DOCUMENTS, FAILED, SETTINGS_FILES
from hubscan.hub.weights import sha256
from hubscan.models.save import SETTINGS, WEIGHTS
from hubscan.publish.bundle import read_card
from hubscan.publish.card import has_section
from hubscan.publish.folder import write_card
from hubscan.publish.stored import REPORT, is_report_file
from hubscan.repair.processes import Processes
from hubscan.report.report import Report
from hubscan.report.wording import listed, purification_sentence

LOADED = (WEIGHTS, *SETTINGS, *SETTINGS_FILES)
DRAFT, REPLACED = "model", "replaced"
WRITTEN = "A new run replaces these files, and keeps any edits to the card or the licence:"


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

    def check_outside(self, subject: Subject) -> None:
        assert subject.source is not None
        if self.path.is_relative_to(subject.source.folder.resolve()):
            raise UsageError(
                f"--output {self.name} lies in the model's own folder, which is never changed. "
                "Name a folder outside it."
            )

    def check_free(self, subject: Subject) -> None:
        """Only an empty folder, or a result that failed, may be replaced."""
        assert subject.source is not None
        with self._writing():
            self._check_replaceable()
            has_section(read_card(self.path if CARD in self._edited() else subject.source.folder))

    def stage(self, stack: ExitStack) -> Path:
        """Locks a folder beside this one until `stack` closes, and clears what a kill left."""
        beside = self.path.with_name(f".{self.path.name[:50]}.hubscan.tmp")
        with self._writing():
            beside.mkdir(parents=True, exist_ok=True)
            try:
                lock = FileLock(beside / "lock").acquire(timeout=0)
            except Timeout:
                raise UsageError(
                    f"Another purify is writing {self.name}. Wait for it, or name another --output."
                ) from None
            stack.callback(self._clear, beside, beside)
            stack.enter_context(lock)
            self._clear(beside, beside / DRAFT)
        return beside / DRAFT

    def _clear(self, beside: Path, part: Path) -> None:
        """A run that stops between its two renames leaves the old result beside its place."""
        if (beside / REPLACED).exists() and not self.path.exists():
            (beside / REPLACED).rename(self.path)
        for folder in (beside / REPLACED, part):
            shutil.rmtree(folder, ignore_errors=True)

    def holds(self, files: dict[str, str]) -> bool:
        """Whether a loader would find exactly these files here, and no other weights."""
        with self._writing():
            return not self._strangers() and _hashes(self.path) == files

    def fill(self, draft: Path, report: Report, note: Callable[[dict[str, str]], None]) -> None:
        """Adds the report to the model in `draft`, and moves it here.

        `note` gets what `holds` takes, and gets it first, so that a rerun knows its own result.
        """
        with self._writing():
            self._check_replaceable()
            for name in (edited := self._edited()):
                shutil.copyfile(self.path / name, draft / name)
            write_card(report.without_pictures(), draft)
            if not (report.purification and report.purification.succeeded):
                own = (p for p in sorted(draft.iterdir()) if p.name not in edited)
                lines = [f"Do not publish this model. {purification_sentence(report)}\n", WRITTEN]
                lines += [f"{sha256(path)}  {path.name}" for path in own]
                (draft / FAILED).write_text("\n".join([*lines, ""]), "utf-8", errors="replace")
            note(_hashes(draft))
            if self.path.exists():
                self.path.rename(draft.with_name(REPLACED))
            draft.rename(self.path)

    def _names(self) -> list[str]:
        return sorted(os.listdir(self.path)) if self.path.exists() else []

    def _edited(self) -> list[str]:
        """The files of a failed result that may have changed since it was written.

        One that lists no hashes is from release 0.3, and only its documents count.
        """
        if FAILED not in self._names():
            return []
        written = (self.path / FAILED).read_text("utf-8", errors="replace")
        files = (
            n
            for n in self._names()
            if DOCUMENTS.fullmatch(n) or (n in LOADED and WRITTEN in written)
        )
        return [name for name in files if f"{sha256(self.path / name)}  {name}" not in written]

    def _strangers(self) -> list[str]:
        """The files that purify does not write."""
        own = (*LOADED, FAILED, ".DS_Store")
        return [
            name
            for name in self._names()
            if not (name in own or DOCUMENTS.fullmatch(name) or is_report_file(name))
        ]

    def _check_replaceable(self) -> None:
        strangers = self._strangers() + [f"an edited {n}" for n in self._edited() if n in LOADED]
        if FAILED in self._names() and strangers:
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


def _hashes(folder: Path) -> dict[str, str]:
    return {name: sha256(folder / name) for name in LOADED if (folder / name).exists()}


@contextmanager
def staging(destination: Destination | None, processes: Processes) -> Iterator[Path]:
    """A place for a draft, which only the first process uses."""
    with ExitStack() as stack:
        if destination:
            yield processes.once(lambda: destination.stage(stack))
        else:
            yield Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="hubscan-")), DRAFT)
