"""Commands that repeat a scan's choices. Names are quoted, so pasting one runs nothing else."""

import shlex
from dataclasses import fields, replace
from typing import Any

from hubscan.report.records import LIVE_WEIGHTS, ScanRecord, Settings
from hubscan.report.wording import printable

# The device is the reader's own choice.
OPTIONS = tuple(field.name for field in fields(Settings) if field.name != "device")
FLAGS = {name: f"--{name.replace('_', '-')}" for name in OPTIONS} | {
    "trusted_publishers": "--trust-publisher"
}
NOT_TAKEN = {
    "purify": ("alpha", "skip_weights"),
    "trace": ("alpha", "skip_weights", "method", "effort", "solver", "train_data"),
}


def repeat_command(report: ScanRecord) -> str | None:
    base = report.settings.base
    return command("check", report, base=base) if base else command("check", report)


def command(
    verb: str, report: ScanRecord, *more: str, pinned: bool = True, **changes: Any
) -> str | None:
    """None where the model, its base or the images were objects in memory.

    `changes` replace settings, and `more` words follow them. A base that hubscan found by itself
    is left for it to find again.
    """
    model, found = report.model, report.base and report.base.named_by != "caller"
    defaults = {name: getattr(Settings, name) for name in NOT_TAKEN.get(verb, ())}
    settings = replace(report.settings, base=None) if found else report.settings
    settings = replace(settings, **changes | defaults)
    if _in_memory(report) - {*changes, *defaults} or is_live(report):
        return None
    words = ["hubscan", verb, f"./{model.name}" if model.name.startswith("-") else model.name]
    if revision := model.commit if pinned else model.revision:
        words += ["--revision", revision]
    for option in sorted(OPTIONS, key=lambda option: not option.endswith("data")):
        if (value := getattr(settings, option)) != getattr(Settings, option):
            for item in value if isinstance(value, tuple) else [value]:
                words += [FLAGS[option], str(item)]
    quoted = shlex.join(map(printable, [*words, *more]))
    # Empty quotes change nothing for a shell, but break up card markers and workflow commands.
    return quoted.replace("<!--", "<''!--").replace("##[", "##''[")


def is_live(report: ScanRecord) -> bool:
    return any(file.path == LIVE_WEIGHTS for file in report.model.weights)


def _in_memory(report: ScanRecord) -> set[str]:
    """The inputs that a command would have to name, and that have no name."""
    base, data, training = report.base, report.data, report.training
    given = {
        "base": base and base.named_by == "caller",
        "data": data and data.origin != report.settings.train_data,
        "train_data": training and data and training.origin != data.origin,
    }
    return {name for name, used in given.items() if used and getattr(report.settings, name) is None}
