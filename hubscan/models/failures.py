"""Turns what a model library raises on bad input into one line."""

from collections.abc import Iterator
from contextlib import contextmanager

from hubscan.errors import HubscanError, ModelError, memory_advice

MAX_REASON = 200


def reason(error: BaseException) -> str:
    text = " ".join(str(error).split()).rstrip(".")
    if len(text) > MAX_REASON:
        text = text[:MAX_REASON] + "..."
    return f"{type(error).__name__}: {text}"


@contextmanager
def explained(cause: str, remedy: str) -> Iterator[None]:
    """The libraries check their input with every exception type there is, `assert` included."""
    try:
        yield
    except HubscanError:
        raise
    except Exception as error:
        raise ModelError(f"{cause} ({reason(error)}). {memory_advice(error) or remedy}") from error


def listed(names: list[str]) -> str:
    shown = ", ".join(sorted(names)[:3])
    return shown if len(names) <= 3 else f"{shown} and {len(names) - 3} more"


def type_of(value: object) -> str:
    name = type(value).__name__
    return f"{'an' if name[0] in 'AEIOaeio' else 'a'} {name}"
