"""Progress and warnings, on standard error."""

import logging
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from functools import partial

from hubscan import progress
from hubscan.cli.exits import tell

LOG_EVERY_SECONDS = 20


class _Told(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tell("warning" if record.levelno >= logging.WARNING else "progress", record.getMessage())


@contextmanager
def working() -> Iterator[None]:
    """Shows progress, and keeps whatever a library prints out of the results."""
    logger = logging.getLogger("hubscan")
    with warnings.catch_warnings(), redirect_stdout(sys.stderr), _display() as display:
        warnings.showwarning = lambda message, *_, **__: tell("warning", str(message))
        logger.addHandler(handler := _Told(logging.INFO))
        logger.getChild("progress").setLevel(logging.INFO)
        try:
            with progress.shown_on(display):
                yield
        except SystemExit as stop:
            raise RuntimeError(f"a library tried to end the process ({stop.code})") from stop
        finally:
            logger.removeHandler(handler)


@contextmanager
def _display() -> Iterator[progress.Display]:
    if sys.stderr is None or not sys.stderr.isatty():
        yield _logged
        return
    from rich import progress as rich
    from rich.console import Console

    from hubscan.report.wording import printable

    bars = rich.Progress(
        rich.TextColumn("{task.description}", markup=False),
        rich.BarColumn(),
        rich.TaskProgressColumn(),
        rich.TimeElapsedColumn(),
        rich.TimeRemainingColumn(),
        console=Console(file=sys.stderr),
        transient=True,
        refresh_per_second=4,
    )

    @contextmanager
    def bar(description: str, total: int | None) -> Iterator[progress.Advance]:
        """The display is live only during a task, so that a prompt between two can be read."""
        task = bars.add_task(printable(description), total=total)
        bars.start()
        try:
            yield partial(bars.advance, task)
        finally:
            bars.remove_task(task)
            if not bars.tasks:
                bars.stop()

    yield bar


@contextmanager
def _logged(description: str, total: int | None) -> Iterator[progress.Advance]:
    """For log files: a line now and then, and none about short work."""
    done, started = 0, time.monotonic()
    last = started

    def advance(units: int) -> None:
        nonlocal done, last
        done += units
        if time.monotonic() - last >= LOG_EVERY_SECONDS:
            last = time.monotonic()
            line = f"{description}: {done:,}" + (f" of {total:,}" if total else "")
            left = (last - started) * (total - done) / done if total and done else 0
            if left >= progress.LONG_SECONDS:
                line += f", about {progress.span(left)} left"
            tell("progress", line)

    yield advance
