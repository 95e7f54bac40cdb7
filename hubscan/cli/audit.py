"""`hubscan audit`."""

from typing import TYPE_CHECKING, Any

import click

from hubscan.cli import exits, options, settings
from hubscan.cli.display import working
from hubscan.cli.output import show
from hubscan.detect.options import Options
from hubscan.report.report import FAILING, FailOn

if TYPE_CHECKING:
    from hubscan.api.audit.result import Audit, Entry


@click.command(short_help="Scan every model of a Hub account or a folder tree.")
@click.argument("target", metavar="OWNER-OR-FOLDER")
@click.option(
    "--output", "-o", metavar="DIR", required=True, help="The folder for the reports and the index."
)
@click.option("--ray", metavar="ADDRESS", help="Scan on the running Ray cluster at HOST:PORT.")
@options.data_options
@options.token_option
@options.scan_options
@options.skip_weights_option
@options.fail_on_option
@options.config_option
def audit(
    target: str,
    output: str,
    ray: str | None,
    data: str | None,
    token: str | None,
    fail_on: FailOn,
    **scan: Any,
) -> None:
    """Scans every image classifier of a Hub user or organisation, or of a folder tree.

    DIR gets a report per model, and an index as HTML and CSV with the worst first. Run the same
    command again to resume, or to scan only what has changed.

    Exit codes: the first of 2 error, 1 flagged, 3 inconclusive and 0 pass that occurs.
    """
    Options(alpha=scan["alpha"], seed=scan["seed"])  # Refuses bad values before torch loads.
    with working():
        from hubscan.api.audit.pipeline import run_audit
        from hubscan.api.audit.recorder import Hooks

        hooks = Hooks(review=settings.accepted, announce=_announce)
        result = run_audit(target, data, output, ray, token, scan, hooks)
    show(str(result))
    click.get_current_context().exit(_exit_code(result, fail_on))


def _announce(entry: "Entry") -> None:
    if entry.verdict == "error":
        exits.tell("error", f"{entry.model}: {entry.summary}")
    else:
        exits.tell("progress", f"{entry.model}: {entry.verdict}")


def _exit_code(result: "Audit", fail_on: FailOn) -> int:
    verdicts = {entry.verdict for entry in result.entries if not entry.accepted}
    if verdicts & {"error", "pending"}:
        return exits.ERROR
    failing = verdicts.intersection(FAILING[fail_on])
    return exits.FLAGGED if "flagged" in failing else exits.INCONCLUSIVE if failing else exits.PASS
