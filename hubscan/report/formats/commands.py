"""The commands that a report suggests. Names are quoted, so pasting one runs nothing else."""

import shlex

from hubscan.report.records import LIVE_WEIGHTS, ScanRecord, Settings
from hubscan.report.wording import printable

DATA_OPTIONS = ("data", "split", "image_column", "label_column")
# Purify starts with a scan of its own, which must find what this one found.
SEARCH_OPTIONS = ("effort", "max_images", "seed")
SCAN_OPTIONS = ("method", "effort", "alpha", "solver", "max_images", "seed")
IN_PYTHON = "hubscan.purify(model, data)"


def repeat_command(report: ScanRecord) -> str | None:
    """None where the model or the images were objects in memory."""
    skips = [word for skip in report.settings.skip_weights for word in ("--skip-weights", skip)]
    return _command("check", report, DATA_OPTIONS + SCAN_OPTIONS, skips)


def next_steps(report: ScanRecord) -> list[tuple[str, str | None]]:
    """Advice, each with its command if there is one. An inconclusive scan's reasons hold theirs."""
    if report.verdict != "flagged" or report.acceptance or report.purification:
        return []
    steps: list[tuple[str, str | None]] = [("Do not publish or deploy these weights yet.", None)]
    if report.settings.method == "latent":
        return [*steps, ("This method often flags clean models. Confirm with method auto.", None)]
    data = [] if report.data else ["--data", "IMAGES"]
    options = DATA_OPTIONS + SEARCH_OPTIONS
    command = _command("purify", report, options, data)
    return [*steps, (f"To remove the backdoor{where(report)}:", command or IN_PYTHON)]


def where(report: ScanRecord) -> str:
    """A folder's card calls its model "."."""
    return ", in the model's folder" if report.model.name == "." else ""


def _command(
    name: str, report: ScanRecord, options: tuple[str, ...], extra: list[str]
) -> str | None:
    model, settings = report.model, report.settings
    live = any(file.path == LIVE_WEIGHTS for file in model.weights)
    if live or (report.data is not None and settings.data is None):
        return None
    words = ["hubscan", name, f"./{model.name}" if model.name.startswith("-") else model.name]
    if model.commit:
        words += ["--revision", model.commit]
    for option in options:
        if (value := getattr(settings, option)) != getattr(Settings(), option):
            words += [f"--{option.replace('_', '-')}", str(value)]
    quoted = shlex.join(printable(word) for word in words + extra)
    # Empty quotes change nothing for a shell, but break up card markers and workflow commands.
    return quoted.replace("<!--", "<''!--").replace("##[", "##''[")
