"""`hubscan verify`."""

from dataclasses import replace

import click

from hubscan.cli import options, settings
from hubscan.cli.exits import FLAGGED, exit_code
from hubscan.cli.output import show
from hubscan.detect.evidence import Verdict
from hubscan.report.formats.text import inert
from hubscan.report.report import FailOn
from hubscan.report.wording import outcome, printable, verdict_line

# A purification that did not succeed has the exit code that `purify` gave it.
AFTER_A_REPAIR: dict[str, Verdict] = {"failed": "flagged", "undecided": "inconclusive"}
CLAIM = (
    "A stored report is its publisher's own claim, and nothing was scanned. "
    "To judge the model yourself, run `hubscan check`."
)


@click.command(short_help="Gate on a stored report, if it still matches the model.")
@click.argument("model")
@options.revision_option
@options.token_option
@options.fail_on_option
@options.config_option
def verify(model: str, revision: str | None, token: str | None, fail_on: FailOn) -> None:
    """Compares the report stored in MODEL with its weights, configs and card. Scans nothing.

    Exit codes: 0 it matches and passed, 1 it does not match or is flagged, 2 no report or an error,
    3 inconclusive. Only your own accept list counts.
    """
    from hubscan.publish.verify import verify

    result = verify(model, revision, token)
    report = settings.accepted(result.report)
    name = result.source.name + (f" at {commit[:12]}" if (commit := result.source.commit) else "")
    width = max(map(len, result.files.values()), default=0)
    lines = [
        f"The stored report {'matches' if result.matches else 'DOES NOT MATCH'} {name}.",
        *(f"  {state:{width}}  {path}" for path, state in result.files.items()),
        f"Its verdict is {verdict_line(report)}"
        if result.matches
        else "Its verdict does not hold for this model. Scan it again.",
        *([f"You have accepted it: {report.acceptance.reason}"] if report.acceptance else ()),
        *result.source.notes,
        CLAIM,
    ]
    show("".join(f"{inert(printable(line))}\n" for line in lines))
    gated = replace(report, verdict=AFTER_A_REPAIR.get(outcome(report), report.verdict))
    click.get_current_context().exit(exit_code([gated], fail_on) if result.matches else FLAGGED)
