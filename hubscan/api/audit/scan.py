"""Scans one model of an audit. Whatever is wrong with it becomes a message."""

import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

from hubscan import progress
from hubscan.api.audit.find import Model
from hubscan.errors import HubError, HubscanError, memory_advice
from hubscan.hub import weights
from hubscan.hub.source import survey
from hubscan.models.failures import reason
from hubscan.report.report import Report

T = TypeVar("T")

Outcome = Report | str
"""A report, or why there is none."""

RATE_LIMIT = re.compile(r"\(429\)\. Try again in (\d+) seconds")
LONGEST_WAIT = 900


@dataclass(frozen=True)
class Order:
    """What all the scans of an audit share. `options` are keywords of `check`."""

    data: str | None
    options: dict[str, Any]
    token: str | None = field(default=None, repr=False)


def scan(model: Model, order: Order) -> Outcome:
    def run() -> Report:
        from hubscan.api.check import check

        with _leaving_no_weights(model, order.token):
            return check(
                model.folder or model.address,
                order.data,
                revision=model.commit,
                token=order.token,
                **order.options,
            )

    return attempt(run, order.token)


def attempt(work: Callable[[], T], token: str | None) -> T | str:
    """The result, or one line on the error."""
    try:
        return within_rate_limit(work)
    except (KeyboardInterrupt, SystemExit):
        raise
    except HubscanError as error:
        return str(error)
    except BaseException as error:  # Panics in native libraries are no Exception.
        if advice := memory_advice(error):
            return advice
        cause = re.sub(r"\bhf_\w+", "***", reason(error))
        cause = cause.replace(token, "***") if token else cause
        return f"Unexpected {cause}. Run `hubscan check` on it with HUBSCAN_DEBUG=1 to see where."


def within_rate_limit(work: Callable[[], T]) -> T:
    """A large audit is bound to reach the Hub's limit. Waits once, for as long as the Hub asks."""
    try:
        return work()
    except HubError as error:
        if not (asked := RATE_LIMIT.search(str(error))) or int(asked[1]) > LONGEST_WAIT:
            raise
    with progress.task("Waiting for the Hub's rate limit", int(asked[1])) as advance:
        for _ in range(int(asked[1])):
            time.sleep(1)
            advance(1)
    return work()


@contextmanager
def _leaving_no_weights(model: Model, token: str | None) -> Iterator[None]:
    """Deletes the weights that the scan downloads, since an account's would fill the disk."""
    if model.folder:
        yield
        return
    from hubscan.hub.compat import delete_cached

    source, _ = survey(model.address, model.commit, token)
    paths = (source.folder / name for name in weights.weight_files(source))
    new = {path for path in paths if not path.exists()}
    try:
        yield
    finally:
        # Another process may be changing the cache. A file left behind costs only room.
        with suppress(Exception):
            delete_cached(model.name, new)
