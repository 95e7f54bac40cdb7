"""`hubscan check`."""

from collections.abc import Sequence
from typing import Any

import click

from hubscan.cli import options, settings
from hubscan.cli.display import working
from hubscan.cli.exits import exit_code
from hubscan.cli.output import Output
from hubscan.cli.publishing import Publishing, publishing_options
from hubscan.detect.options import Options
from hubscan.hub.address import locate
from hubscan.report.report import FailOn


@click.command(short_help="Scan models for a backdoor.")
@click.argument("models", metavar="MODEL...", nargs=-1, required=True)
@options.data_options
@options.revision_option
@options.token_option
@options.scan_options
@options.skip_weights_option
@options.format_option
@options.output_option
@options.fail_on_option
@options.config_option
@publishing_options(write_card=True)
def check(
    models: tuple[str, ...],
    format: str | None,
    output: str | None,
    fail_on: FailOn,
    publishing: Publishing,
    **scan: Any,
) -> None:
    """Scans each MODEL for a backdoor.

    MODEL is a Hub id, a Hub URL, a folder, or a weights file inside such a folder.

    Exit codes: 0 pass, 1 flagged, 2 error, 3 inconclusive. With several models, the first of
    2, 1, 3 and 0 that occurs.
    """
    Options(alpha=scan["alpha"], seed=scan["seed"])  # Refuses bad values before torch loads.
    results = Output(format, output, several=len(models) > 1)
    check_each(models, results, publishing, **scan)
    code = exit_code(results.reports, fail_on, errors=bool(results.failures))
    click.get_current_context().exit(code)


def check_each(models: Sequence[str], results: Output, publishing: Publishing, **scan: Any) -> None:
    """One model's failure does not stop the others, and a failed upload does not lose a report."""
    revision, token, ready = scan.get("revision"), scan.get("token"), []
    for model in models:
        with results.catching(model):
            locate(model, revision)
            publishing.preflight(model, revision, token)
            ready.append(model)
    for model in ready:
        with results.catching(model):
            with working():
                from hubscan.api.check import check

                report = settings.accepted(check(model, **scan))
            results.add(report)
    results.finish()
    for report in results.reports:
        with results.catching(report.model.name):
            publishing.deliver(report, token=token)
