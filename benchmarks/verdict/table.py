"""Draws the detection tables from the stored evidence."""

from collections.abc import Sequence

import click

from benchmarks.verdict import replay
from benchmarks.verdict.fit import NAMES, Rows, calibrate, caught
from benchmarks.verdict.replay import Case
from hubscan.detect.decide import Decision, calibration

HEAD = "| Given | Caught | Backdoors passed | Clean flagged | Clean inconclusive |\n" + "| --- " * 5


def counts(decided: Sequence[tuple[Case, Decision]]) -> list[tuple[int, int]]:
    """For each column. Without images, a score below the lower threshold counts as a pass."""
    planted = [(case, found) for case, found in decided if case.truth]
    clean = [found for case, found in decided if not case.truth]

    def low(found: Decision) -> bool:
        return found.suspicion.score < found.suspicion.pass_below

    flagged = sum(found.verdict == "flagged" for found in clean)
    return [
        (sum(caught(case, found) for case, found in planted), len(planted)),
        (sum(low(found) for _, found in planted), len(planted)),
        (flagged, len(clean)),
        (sum(not low(found) for found in clean) - flagged, len(clean)),
    ]


def line(title: str, decided: Sequence[tuple[Case, Decision]]) -> str:
    cells = (f"{count} of {total}" if total else "" for count, total in counts(decided))
    return f"| {title} | {' | '.join(cells)} |"


def _ablations(rows: Rows) -> None:
    def show(title: str, decisions: dict[str, list[tuple[Case, Decision]]]) -> None:
        shown = ("unseen-images", "no-base", "renewed-statistics")
        click.echo(line(title, [pair for row in shown for pair in decisions.get(row, ())]))

    show("Everything", calibrate(rows)[1])
    for name in NAMES:
        show(f"Without the term '{name}'", calibrate(rows, [n for n in NAMES if n != name])[1])
    for name in sorted(
        {s.proposer for case in rows["unseen-images"] for s in case.searches} - {None}
    ):
        fewer = {
            row: [case.keeping(lambda s, name=name: s.proposer != name) for case in cases]
            for row, cases in rows.items()
        }
        show(f"Without the proposer '{name}'", calibrate(fewer)[1])


@click.command()
@click.option("--part", type=click.Choice(["calibration", "test"]), default="calibration")
@click.option("--ablate", is_flag=True, help="Leave out each term and each proposer in turn.")
def main(part: str, ablate: bool) -> None:
    """The calibration part is cross-validated. The test part meets the stored calibration."""
    rows = replay.rows(part)
    click.echo(HEAD + "|")
    if ablate:
        return _ablations(rows)
    if part == "test":
        decisions = {row: [(c, c.decided(calibration())) for c in own] for row, own in rows.items()}
    else:
        decisions = calibrate(rows)[1]
    for zoo in replay.ZOOS:
        for row, decided in decisions.items():
            if own := [pair for pair in decided if pair[0].zoo == zoo]:
                click.echo(line(f"{zoo}: {row}", own))


if __name__ == "__main__":
    main()
