"""The commands that a report suggests. Names are quoted, so pasting one runs nothing else."""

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
IMAGES = "IMAGES"
IN_PYTHON = "hubscan.purify(model, data)"


def repeat_command(report: ScanRecord) -> str | None:
    """None where the model, its base or the images were objects in memory."""
    return _command("check", report, report.model.commit)


def next_steps(report: ScanRecord) -> list[tuple[str, str | None]]:
    """Advice, each with its command if there is one. Other remedies stand in `reasons`."""
    if report.acceptance or report.purification or report.verdict == "pass":
        return []
    if report.verdict == "inconclusive":
        return [] if report.data else [_with_images(report)]
    steps: list[tuple[str, str | None]] = [("Do not publish or deploy these weights yet.", None)]
    if report.settings.method == "latent":
        return [*steps, ("This method often flags clean models. Confirm with method auto.", None)]
    # Purify starts with a scan of its own, which must find what this one found.
    data = report.settings.data if report.data else IMAGES
    command = _command(
        "purify", report, report.model.commit, data=data, alpha=None, skip_weights=()
    )
    return [*steps, (f"To remove the backdoor{where(report)}:", command or IN_PYTHON)]


def _with_images(report: ScanRecord) -> tuple[str, str]:
    advice = "To get a verdict, scan again with a few hundred images like those the model is for"
    found_again = report.base is not None and report.base.named_by != "caller"
    base = None if found_again else report.settings.base
    if command := _command("check", report, report.model.revision, data=IMAGES, base=base):
        forms = f"{IMAGES} is a folder of them, or a Hub dataset id"
        return f"{advice}. {forms}. Run{where(report)}:", command
    return f"{advice}:", "hubscan.check(model, data)"


def where(report: ScanRecord) -> str:
    """A folder's card calls its model "."."""
    return ", in the model's folder" if report.model.name == "." else ""


def _command(name: str, report: ScanRecord, revision: str | None, **changes: Any) -> str | None:
    model, settings = report.model, replace(report.settings, **changes)
    live = any(file.path == LIVE_WEIGHTS for file in model.weights)
    live = live or (report.base is not None and report.settings.base is None)
    if live or (report.data is not None and settings.data is None):
        return None
    words = ["hubscan", name, f"./{model.name}" if model.name.startswith("-") else model.name]
    if revision:
        words += ["--revision", revision]
    for option in sorted(OPTIONS, key=lambda option: option != "data"):
        if (value := getattr(settings, option)) != getattr(Settings, option):
            for item in value if isinstance(value, tuple) else [value]:
                words += [FLAGS[option], str(item)]
    quoted = shlex.join(map(printable, words))
    # Empty quotes change nothing for a shell, but break up card markers and workflow commands.
    return quoted.replace("<!--", "<''!--").replace("##[", "##''[")
