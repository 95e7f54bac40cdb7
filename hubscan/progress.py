"""Progress of long work. Silent unless a front end installs a display."""

import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

Advance = Callable[[int], None]
Display = Callable[[str, int | None], AbstractContextManager[Advance]]

LONG_SECONDS = 30

_display: ContextVar[Display | None] = ContextVar("hubscan_progress", default=None)


@contextmanager
def task(description: str, total: int | None = None) -> Iterator[Advance]:
    """Announces a piece of work and yields a function that counts finished units of it."""
    display = _display.get()
    if display is None:
        yield lambda _: None
    else:
        with display(description, total) as advance:
            yield advance


def estimate(seconds: float) -> None:
    """Tells how long the rest of a scan will take, unless that is short."""
    if seconds >= LONG_SECONDS:
        logger = logging.getLogger("hubscan.progress")
        logger.info("The scan will take about %s more.", span(seconds))


def span(seconds: float) -> str:
    return f"{round(seconds, -1):.0f} seconds" if seconds < 90 else f"{seconds / 60:.0f} minutes"


@contextmanager
def shown_on(display: Display) -> Iterator[None]:
    """Sends every task that starts inside the block to `display`."""
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)
