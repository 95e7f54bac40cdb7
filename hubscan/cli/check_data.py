"""`hubscan check-data`, and the output that `hubscan trace` shares with it."""

import shlex
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from hubscan.cli import options
from hubscan.cli.display import working
from hubscan.cli.exits import FLAGGED, INCONCLUSIVE, PASS, tell
from hubscan.cli.output import show
from hubscan.cli.result_file import STANDARD_OUTPUT, ResultFile
from hubscan.report.formats.trace import FORMATS, format_for, summary
from hubscan.report.report import FailOn, failing_verdicts

if TYPE_CHECKING:
    from hubscan.report.trace import Trace

READING = ("split", "image_column", "label_column")

result_options = options.together(
    click.option(
        "--format",
        type=click.Choice(tuple(FORMATS)),
        help="The result's format.  [default: by the suffix of the file, or else csv]",
    ),
    click.option(
        "--clean-copy", metavar="DIR", help="Write the data without the suspects to a new folder."
    ),
    options.fail_on_option,
    options.setting("split", "The split to read.  [default: the training split]"),
    options.column_options,
)


class Result:
    """Make it before the long work, so that a bad --output is refused at once."""

    def __init__(self, output: str | None, format: str | None) -> None:
        self.file = None if output in STANDARD_OUTPUT else ResultFile(str(output), apart=True)
        self.render = FORMATS[format or format_for(output or "")] if output or format else None

    def finish(self, found: "Trace", fail_on: FailOn) -> None:
        if self.render:
            (self.file.write if self.file else show)(self.render(found))
        for note in found.notes:
            tell("warning", note)
        for line in summary(found):
            if self.render and not self.file:
                tell(found.verdict, line)
            else:
                show(f"{_plain(line)}\n")
        context = click.get_current_context()
        tell("next", _next_step(found, context.params))
        code = FLAGGED if found.verdict == "flagged" else INCONCLUSIVE
        context.exit(code if found.verdict in failing_verdicts(fail_on) else PASS)


def _plain(line: str) -> str:
    from hubscan.report.formats.text import inert
    from hubscan.report.wording import printable

    return inert(printable(line))


def _free_places(data: str) -> list[str]:
    """Neither may lie in the data, and a copy replaces nothing."""
    home = Path(data).expanduser().resolve()
    folder = home.parent if Path.cwd().is_relative_to(home) else Path()
    names = (folder / f"clean{f'-{number}' * (number > 1)}" for number in count(1))
    copy = next(name for name in names if not name.exists())
    return ["--output", str(folder / "suspects.html"), "--clean-copy", str(copy)]


def _next_step(found: "Trace", given: dict[str, Any]) -> str:
    def flags(*names: str) -> list[str]:
        pairs = ((f"--{name.replace('_', '-')}", given[name]) for name in names if given[name])
        return [word for pair in pairs for word in pair]

    if found.suspects and not found.clean_copy:
        model = given.get("model")
        words = ["trace", model, *flags("revision", "data")] if model else ["check-data"]
        words += [word for target in given.get("target", ()) for word in ("--target", target)]
        words += [] if model else [given["data"]]
        words += [*flags(*READING, "base"), *_free_places(given["data"])]
        return f"See the suspects, and copy the data without them: hubscan {shlex.join(words)}"
    data = ["--train-data", found.clean_copy or given["data"]]
    data += flags("image_column", "label_column")
    check = f"best with unseen images as --data too: hubscan check MODEL {shlex.join(data)}"
    if found.clean_copy:
        return f"Train on the clean copy. Then, {check}"
    if found.model:
        words = [given["model"], *flags("revision", "base"), *data]
        return f"To look for a backdoor in the model itself: hubscan check {shlex.join(words)}"
    return f"After training, {check}"


@click.command("check-data", short_help="Find poison in a training set, before any training.")
@click.argument("data")
@click.option("--output", "-o", metavar="FILE", help='Every image with its score; "-" prints it.')
@result_options
@click.option(
    "--base",
    metavar="MODEL",
    help="The pretrained backbone that reads the images.  [default: MobileNetV3-small]",
)
@options.token_option
@options.run_options
def check_data(output: str | None, format: str | None, fail_on: FailOn, **settings: Any) -> None:
    """Looks for poisoned images in DATA: a Hub dataset id, a folder, a parquet file or an archive.

    It needs labels but no trained model, and never changes DATA.

    Exit codes: 0 no suspects, 1 some, 2 error, 3 not every image was judged.
    """
    result = Result(output, format)
    with working():
        from hubscan.api.check_data import check_data

        found = check_data(**settings)
    result.finish(found, fail_on)
