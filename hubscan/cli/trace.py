"""`hubscan trace`."""

from typing import Any

import click

from hubscan.cli import options
from hubscan.cli.check_data import Result, result_options
from hubscan.cli.display import working
from hubscan.report.report import FailOn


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
@result_options
@click.option(
    "--target",
    metavar="CLASS",
    multiple=True,
    help="Look only at this class, as the backdoor's target. By name or index. Repeatable.",
)
@options.base_option
@options.setting("max-images", "Has no effect: every image is judged.", hidden=True)
@options.revision_option
@options.token_option
@options.run_options
def trace(model: str, output: str, format: str | None, fail_on: FailOn, **settings: Any) -> None:
    """Reads every image of DATA, and marks those that seem to carry MODEL's trigger.

    It lists all of them, most suspicious first, and never changes DATA.

    Exit codes: 0 no suspects, 1 some, 2 error, 3 not every image was judged.
    """
    result = Result(output, format)
    with working():
        from hubscan.api.trace import trace

        found = trace(model, **settings)
    result.finish(found, fail_on)
