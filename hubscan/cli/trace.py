"""`hubscan trace`."""

from pathlib import Path
from typing import Any

import click

from hubscan.cli import options
from hubscan.cli.display import working
from hubscan.cli.exits import FLAGGED, PASS, tell
from hubscan.cli.output import SUFFIXES, show
from hubscan.cli.result_file import STANDARD_OUTPUT, ResultFile
from hubscan.detect.options import Options


@click.command(short_help="Find the training images that planted a backdoor.")
@click.argument("model")
@click.option(
    "--data",
    help="The images that MODEL was trained on: a Hub dataset id, a folder, a parquet file or an "
    "archive.",
    metavar="DATA",
    required=True,
)
@click.option("--output", "-o", metavar="FILE", required=True, help='The result; "-" prints it.')
@click.option(
    "--format",
    type=click.Choice(("csv", "html")),
    help="The result's format.  [default: by the suffix of the file, or else csv]",
)
@click.option(
    "--target",
    metavar="CLASS",
    multiple=True,
    help="Look only at this class, as the backdoor's target. By name or index. Repeatable.",
)
@options.base_option
@options.setting("split", "The split to read.  [default: the training split]")
@options.setting(
    "max-images", "The sample that shows what to look for.", type=click.IntRange(min=1), metavar="N"
)
@options.column_options
@options.revision_option
@options.token_option
@options.run_options
def trace(model: str, output: str, format: str | None, **settings: Any) -> None:
    """Reads every image of DATA, and marks those that seem to carry MODEL's trigger.

    It lists all of them, most suspicious first, and moves or deletes none.

    Exit codes: 0 no suspects, 1 some, 2 error.
    """
    Options(seed=settings["seed"])  # Refuses a bad value before torch loads.
    file = None if output in STANDARD_OUTPUT else ResultFile(output, apart=True)
    with working():
        from hubscan.api.trace import trace
        from hubscan.report.formats import trace as formats

        found = trace(model, **settings)
    as_page = (format or SUFFIXES.get(Path(output).suffix.lower())) == "html"
    content = formats.page(found) if as_page else formats.spreadsheet(found)
    if file:
        file.write(content)
    else:
        show(content)
    for note in found.notes:
        tell("warning", note)
    for line in formats.summary(found):
        tell("trace", line)
    click.get_current_context().exit(FLAGGED if found.groups else PASS)
