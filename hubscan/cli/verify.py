"""`hubscan verify`."""

import click

from hubscan.cli import options
from hubscan.cli.output import show
from hubscan.report.formats.text import inert
from hubscan.report.wording import printable, verdict_line

MATCHES, DIFFERS = 0, 1
CLAIM = (
    "A stored report is its publisher's own claim, and only its hashes were compared. "
    "To judge the model yourself, run `hubscan check`."
)


@click.command(short_help="Tell whether a stored report still matches the weights.")
@click.argument("model")
@options.revision_option
@options.token_option
def verify(model: str, revision: str | None, token: str | None) -> None:
    """Compares the report stored beside MODEL's card with the weights there now. Scans nothing.

    Exit codes: 0 the report matches, whatever its verdict; 1 it does not; 2 no report, or an error.
    """
    from hubscan.publish.verify import verify

    result = verify(model, revision, token)
    name = result.source.name + (f" at {commit[:12]}" if (commit := result.source.commit) else "")
    width = max(map(len, result.files.values()), default=0)
    lines = [
        f"The stored report {'matches' if result.matches else 'DOES NOT MATCH'} "
        f"the weights of {name}.",
        *(f"  {state:{width}}  {path}" for path, state in result.files.items()),
        f"Its verdict is {verdict_line(result.report)}"
        if result.matches
        else "Its verdict does not hold for these weights.",
        *result.source.notes,
        CLAIM,
    ]
    show("".join(f"{inert(printable(line))}\n" for line in lines))
    click.get_current_context().exit(MATCHES if result.matches else DIFFERS)
