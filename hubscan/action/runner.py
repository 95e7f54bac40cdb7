"""GitHub's runner: inputs come from the environment, and results go to its files and its log."""

import os
import secrets
from collections.abc import Sequence

from hubscan.errors import UsageError

SUMMARY_BYTES = 1_000_000  # The runner drops a summary of over 1 MiB whole.
IN_MESSAGE = {"%": "%25", "\r": "%0D", "\n": "%0A"}
IN_PROPERTY = IN_MESSAGE | {":": "%3A", ",": "%2C"}


def given(name: str) -> str:
    return os.environ.get(f"INPUT_{name.upper().replace('-', '_')}", "").strip()


def given_lines(name: str) -> list[str]:
    return [line.strip() for line in given(name).split("\n") if line.strip()]


def switched_on(name: str) -> bool:
    value = given(name).lower()
    if value not in ("true", "false", ""):
        raise UsageError(f"The input {name} is {given(name)!r}. Use true or false.")
    return value == "true"


def set_outputs(**values: object) -> None:
    """The random delimiter keeps a value from setting other outputs."""
    for name, value in values.items():
        end = secrets.token_hex(16)
        _append("GITHUB_OUTPUT", f"{name.replace('_', '-')}<<{end}\n{value}\n{end}\n")


def annotate(level: str, message: str, file: str | None = None) -> None:
    place = f",file={_escaped(file, IN_PROPERTY)}" if file else ""
    print(f"::{level} title=hubscan{place}::{_escaped(message, IN_MESSAGE)}", flush=True)


def summarise(sections: Sequence[str]) -> None:
    """Takes Markdown. Sections that do not fit are counted, so put the worst first."""
    kept: list[str] = []
    room = SUMMARY_BYTES
    for section in sections:
        room -= len(section.encode(errors="replace")) + 1
        if room < 0:
            kept.append(f"{len(sections) - len(kept):,} more do not fit here. See the log.\n")
            break
        kept.append(section)
    _append("GITHUB_STEP_SUMMARY", "\n".join(kept))


def _escaped(text: str, codes: dict[str, str]) -> str:
    """The runner decodes `codes`. Other control characters could only steer a log viewer."""
    return "".join(codes.get(c) or (c if c.isprintable() else ascii(c)[1:-1]) for c in text)


def _append(variable: str, text: str) -> None:
    with open(os.environ[variable], "a", encoding="utf-8", errors="replace", newline="\n") as file:
        file.write(text)
