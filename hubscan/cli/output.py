"""Results, on standard output or in a file."""

import os
import re
import secrets
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click
from click.core import ParameterSource

from hubscan.cli.exits import explain, redacted, silence, tell
from hubscan.errors import UsageError
from hubscan.hub.weights import is_weight_file
from hubscan.report.formats.render import render
from hubscan.report.records import Failure
from hubscan.report.report import Report
from hubscan.report.wording import notes

SUFFIXES = {
    ".json": "json",
    ".jsonl": "json",
    ".md": "markdown",
    ".sarif": "sarif",
    ".html": "html",
    ".htm": "html",
}
COLOURS = {"PASS": "green", "FLAGGED": "red", "FAILED": "red", "INCONCLUSIVE": "yellow"}
INPUTS = re.compile(r"(\w+_)?config\.json|metadata\.(csv|jsonl)|.*\.(parquet|arrow)")
STANDARD_OUTPUT = (None, "-", "/dev/stdout")
# These lead to whatever the shell has opened, such as a log that must not be replaced.
DESCRIPTORS = re.compile(r"/dev/std(out|err)|/(dev|proc/\w+)/fd/\d+")


class Output:
    """Shows each report as it arrives, where the format allows. A file is written at the end."""

    def __init__(self, format: str | None, file: str | None = None, *, several: bool = False):
        self.file = None if file in STANDARD_OUTPUT else Path(os.path.expanduser(str(file)))
        suffix = self.file.suffix.lower() if self.file else ""
        if format is None or (suffix in SUFFIXES and _format_is_a_setting()):
            format = SUFFIXES.get(suffix, "text")
        self.format, self.several = format, several
        self.one_per_line = several or suffix == ".jsonl"
        self.reports: list[Report] = []
        self.failures: list[Failure] = []
        if self.file:
            check_writable(self.file)

    def add(self, report: Report) -> None:
        if self.file or self.format == "text":
            show(("\n" if self.reports else "") + _coloured(render([report], "text")))
        else:
            for note in notes(report):
                tell("warning", f"{report.model.name}: {note}" if self.several else note)
            if self.format == "json":
                show(render([report], "json", one_per_line=self.several))
        self.reports.append(report)

    @contextmanager
    def catching(self, name: str) -> Iterator[None]:
        """Reports an error about one model, and goes on."""
        try:
            yield
        except (BrokenPipeError, click.Abort):
            raise
        except Exception as error:
            self.failures.append(Failure(redacted(name), message := explain(error)))
            tell("error", f"{name}: {message}" if self.several else message)

    def finish(self) -> None:
        if not self.reports or (not self.file and self.format in ("text", "json")):
            return
        content = render(
            self.reports, self.format, failures=self.failures, one_per_line=self.one_per_line
        ).encode()
        if self.file:
            write_atomically(self.file, content)
        else:
            show(content)


def _format_is_a_setting() -> bool:
    context = click.get_current_context(silent=True)
    return bool(context and context.get_parameter_source("format") is ParameterSource.DEFAULT_MAP)


def show(content: str | bytes) -> None:
    """Letters that the terminal's encoding lacks are spelled out."""
    if isinstance(content, str):
        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
        content = content.encode(encoding, "backslashreplace").decode(encoding)
    try:
        click.echo(content, nl=False)
    except BrokenPipeError:
        raise
    except OSError as error:
        silence(sys.stdout)
        raise _unwritable("Standard output", error) from None


def write_atomically(file: Path, content: bytes) -> None:
    """A link keeps pointing at the new file, and a device or pipe is written to as it is."""
    try:
        if _is_stream(file):
            with file.open("ab") as stream:
                stream.write(content)
            return
        file = file.resolve()
        draft = _draft(file)
        try:
            draft.write_bytes(content)
            if file.exists():
                shutil.copymode(file, draft)
            draft.replace(file)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise _unwritable(str(file), error) from None


def check_writable(file: Path) -> None:
    try:
        if file.is_dir():
            raise UsageError(f"--output {file} is a folder. Name a file.")
        if file.is_file() and (is_weight_file(file.name) or INPUTS.fullmatch(file.name)):
            raise UsageError(f"--output would overwrite {file}, an input file. Name another.")
        if file.name == "README.md" and file.exists() and file.with_name("config.json").exists():
            raise UsageError(
                f"--output would overwrite {file}, a model card. --write-card adds a section to it."
            )
        if not _is_stream(file):
            file.resolve().parent.mkdir(parents=True, exist_ok=True)
            (draft := _draft(file.resolve())).touch()
            draft.unlink()
    except OSError as error:
        raise _unwritable(str(file), error) from None


def _is_stream(file: Path) -> bool:
    return bool(DESCRIPTORS.fullmatch(str(file))) or (file.exists() and not file.is_file())


def _draft(file: Path) -> Path:
    return file.with_name(f".hubscan-{secrets.token_hex(6)}.tmp")


def _unwritable(name: str, error: OSError) -> UsageError:
    return UsageError(f"{name} cannot be written ({error.strerror}). Choose another --output.")


def _coloured(text: str) -> str:
    verdict, rest = text.split(" ", 1)
    if os.environ.get("NO_COLOR"):
        return text
    return f"{click.style(verdict, fg=COLOURS[verdict], bold=True)} {rest}"
