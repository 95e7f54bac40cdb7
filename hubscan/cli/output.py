"""Results, on standard output or in a file."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import click
from click.core import ParameterSource

from hubscan.cli.exits import explain, redacted, silence, tell
from hubscan.cli.result_file import STANDARD_OUTPUT, ResultFile
from hubscan.errors import UsageError
from hubscan.report.formats.files import SUFFIXES
from hubscan.report.formats.render import render
from hubscan.report.records import Failure
from hubscan.report.report import Report
from hubscan.report.wording import notes

COLOURS = {
    "PASS": "green",
    "FLAGGED": "red",
    "FAILED": "red",
    "UNDECIDED": "yellow",
    "INCONCLUSIVE": "yellow",
}


class Output:
    """Shows each report as it arrives, where the format allows. A file is written at the end."""

    def __init__(self, format: str | None, file: str | None = None, *, several: bool = False):
        self.file = None if file in STANDARD_OUTPUT else ResultFile(str(file))
        suffix = self.file.path.suffix.lower() if self.file else ""
        if format is None or (suffix in SUFFIXES and _format_is_a_setting()):
            format = SUFFIXES.get(suffix, "text")
        self.format, self.several = format, several
        self.one_per_line = several or suffix == ".jsonl"
        self.reports: list[Report] = []
        self.failures: list[Failure] = []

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
            self.file.write(content)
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
        raise UsageError(
            f"Standard output cannot be written ({error.strerror}). Choose another --output."
        ) from None


def _coloured(text: str) -> str:
    verdict, rest = text.split(" ", 1)
    if os.environ.get("NO_COLOR"):
        return text
    return f"{click.style(verdict, fg=COLOURS[verdict], bold=True)} {rest}"
