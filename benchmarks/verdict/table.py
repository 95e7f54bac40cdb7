"""Draws the detection tables from the stored evidence."""

import re
from collections.abc import Sequence

import click

from benchmarks.verdict import replay, results
from benchmarks.verdict.fit import NAMES, Decisions, Rows, calibrate, caught, judged
from benchmarks.verdict.replay import Case
from hubscan.detect.decide import Decision, calibration
from hubscan.detect.terms import Scale

TRANSFORMERS = "_(vit|swin|dinov2)_"
PAIRED = "all-to-all|one-source"
# Stored scans that cover only some models, and the row to show for the same ones.
BESIDE = {
    "0.3.10 auto-training": "training-set",
    "0.3.10 auto": "unseen-images",
    "usual": "unseen-images",
}
ABLATED: dict[Scale, tuple[str, ...]] = {
    "photographs": ("unseen-images", "no-base", "renewed-statistics"),
    "small-images": ("small-images", "small-silent-statistics"),
}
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
    return _line(title, counts(decided))


def _line(title: str, columns: Sequence[tuple[int, int]]) -> str:
    cells = (f"{count} of {total}" if total else "" for count, total in columns)
    return f"| {title} | {' | '.join(cells)} |"


def _whole_checks(blind: bool) -> None:
    """What `run` stored: the verdicts of releases and peers, and those on other models."""
    found: dict[str, list[tuple[list[int], dict]]] = {}
    for zoo in (*replay.ZOOS, "pretrained"):
        for name, stored in results.every(zoo):
            group = name.split("_")[0] if zoo in ("photos", "small") else ""
            for method, entry in stored.items():
                if "verdict" in entry and (group == replay.BLIND) == blind:
                    own = found.setdefault(f"{zoo} {group}: {method}", [])
                    own.append((stored["model"]["truth"], entry))
    for title, own in found.items():
        planted = [(truth, entry) for truth, entry in own if truth]
        clean = [entry["verdict"] for truth, entry in own if not truth]
        hits = sum(e["verdict"] == "flagged" and e["targets"][0] in truth for truth, e in planted)
        passed = sum(entry["verdict"] == "pass" for _, entry in planted)
        alarms = [(clean.count(verdict), len(clean)) for verdict in ("flagged", "inconclusive")]
        click.echo(_line(title, [(hits, len(planted)), (passed, len(planted)), *alarms]))


def _mm_bd(generic: Sequence[tuple[Case, Decision]]) -> None:
    """Beside the scan without images, at a threshold that flags as many clean models."""
    peer = {name: own["mm-bd"] for name, own in results.every("photos") if "mm-bd" in own}
    if not (both := [(case, found) for case, found in generic if case.name in peer]):
        return
    (_, planted), _, (flags, clean), _ = counts(both)
    threshold = sorted(peer[case.name]["p"] for case, _ in both if not case.truth)[flags]
    answers = ((case.truth, peer[case.name]) for case, _ in both)
    hits = sum(own["p"] < threshold and own["targets"][0] in truth for truth, own in answers)
    click.echo(line("photos: generic-images, where MM-BD ran too", both))
    click.echo(_line("photos: MM-BD there", [(hits, planted), (0, 0), (flags, clean), (0, 0)]))


def _ablations(rows: Rows, scale: Scale) -> None:
    def show(title: str, decisions: Decisions) -> None:
        decided = [pair for row in ABLATED[scale] for pair in decisions[row]]
        click.echo(line(f"{scale}: {title}", decided))

    show("Everything", calibrate(rows)[1])
    for name in NAMES[scale]:
        show(f"Without the term '{name}'", calibrate(rows, name)[1])
    for name in sorted({s.proposer or "" for c in rows[ABLATED[scale][0]] for s in c.searches}):
        fewer = {
            row: [case.keeping(lambda s, name=name: s.proposer != name) for case in cases]
            for row, cases in rows.items()
        }
        show(f"Without the proposer '{name}'", calibrate(fewer)[1])


@click.command()
@click.option("--blind", is_flag=True, help="Judge the retest part by the stored calibration.")
@click.option("--ablate", is_flag=True, help="Leave out each term and each proposer in turn.")
def main(blind: bool, ablate: bool) -> None:
    """By default, the models that the score is fitted to, cross-validated."""
    rows = replay.rows(blind=blind)
    click.echo(HEAD + "|")
    if ablate:
        for scale in ABLATED:
            _ablations(rows, scale)
        return
    decisions = judged(rows, calibration()) if blind else calibrate(rows)[1]
    for row, decided in decisions.items():
        click.echo(line(row, decided))
    paired = [pair for pair in decisions["small-images"] if re.search(PAIRED, pair[0].name)]
    click.echo(line("small-images, all-to-all and one-source", paired))
    for row in ("training-set", "unseen-images", "generic-images"):
        own = [pair for pair in decisions[row] if re.search(TRANSFORMERS, pair[0].name)]
        click.echo(line(f"photos, transformers: {row}", own))
    if brief := [case for case in rows["unseen-images"] if case.zoo == "brief"]:
        click.echo(line("brief: unseen-images", judged({"": brief}, calibration())[""]))
    for entry, row in BESIDE.items():
        beside = {name for name, stored in results.every("photos") if entry in stored}
        if own := [pair for pair in decisions[row] if pair[0].name in beside]:
            click.echo(line(f"photos: {row}, where '{entry}' ran too", own))
    _mm_bd(decisions["generic-images"])
    _whole_checks(blind)


if __name__ == "__main__":
    main()
