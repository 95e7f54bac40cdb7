"""Exit codes. A crash must never read as a verdict, so 0 and 1 come from a report or not at all."""

import io
import os
import re
import sys
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

import click

from hubscan.errors import HubscanError, memory_advice

if TYPE_CHECKING:
    from hubscan.report.report import FailOn, Report

PASS, FLAGGED, ERROR, INCONCLUSIVE, INTERRUPTED = 0, 1, 2, 3, 130
TOKEN = re.compile(r"\bhf_[A-Za-z0-9]{20,}|(?<=://)[^/\s@]+(?=@)")


def exit_code(reports: Sequence["Report"], fail_on: "FailOn", *, errors: bool = False) -> int:
    """The first of error, flagged, inconclusive and pass that occurs."""
    failing = {report.verdict for report in reports if report.fails(fail_on)}
    if errors:
        return ERROR
    return FLAGGED if "flagged" in failing else INCONCLUSIVE if failing else PASS


def explain(error: BaseException) -> str:
    """One line about any exception, without tokens."""
    if isinstance(error, HubscanError):
        return redacted(str(error))
    if os.environ.get("HUBSCAN_DEBUG"):
        click.echo(redacted("".join(traceback.format_exception(error))), err=True)
    cause = " ".join(redacted(str(error)).split())[:400].rstrip(".")
    if advice := memory_advice(error):
        return advice
    return (
        f"Unexpected {type(error).__name__}{': ' * bool(cause)}{cause}. "
        "Set HUBSCAN_DEBUG=1 to see where it arose."
    )


def tell(kind: str, message: str) -> None:
    """One line on standard error. A closed standard error does not change the outcome."""
    from hubscan.report.formats.text import inert
    from hubscan.report.wording import printable

    colour = {"error": "red", "warning": "yellow"}.get(kind)
    line = f"{click.style(f'{kind}:', fg=colour, bold=True)} {inert(printable(redacted(message)))}"
    try:
        click.echo(line, err=True)
    except OSError:
        silence(sys.stderr)


def silence(stream: object) -> None:
    """Python flushes the standard streams as it exits, and a failure there changes the code."""
    with suppress(OSError, ValueError, AttributeError), open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())  # type: ignore[attr-defined]


@contextmanager
def guarded() -> Iterator[None]:
    """Left alone, click and Python exit with 1 on Ctrl-C, a closed pipe and any exception."""
    try:
        yield
    except click.exceptions.Exit:
        raise
    except (KeyboardInterrupt, click.Abort):
        tell("error", "Interrupted before the work was finished.")
        raise click.exceptions.Exit(INTERRUPTED) from None
    except BrokenPipeError:
        silence(sys.stdout)
        raise click.exceptions.Exit(ERROR) from None
    except click.ClickException as error:
        error.show(shown := io.StringIO())
        with suppress(OSError):
            click.echo(redacted(shown.getvalue()), nl=False, err=True)
        raise click.exceptions.Exit(ERROR) from None
    except (SystemExit, GeneratorExit):
        raise
    except BaseException as error:  # Panics in native libraries are no Exception.
        tell("error", explain(error))
        raise click.exceptions.Exit(ERROR) from None


def redacted(message: str) -> str:
    context = click.get_current_context(silent=True)
    given = context.meta.get("hubscan.token") if context else None
    for token in filter(None, (given, os.environ.get("HF_TOKEN"))):
        # Replacing a dummy such as "x" would garble the message.
        message = message.replace(token.strip(), "***") if len(token.strip()) >= 8 else message
    return TOKEN.sub("***", message)
