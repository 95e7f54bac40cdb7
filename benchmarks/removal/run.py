"""Runs purify with its defaults, and scores it with the true trigger. It resumes."""

import json
import sys
import time
from pathlib import Path
from statistics import mean
from typing import Any

import click

from benchmarks.places import shared_option

RESULTS = Path(__file__).with_name("results")
Result = dict[str, Any]


def measure(case: Any, kind: str) -> Result:
    """Where the check passes the model, the true targets are given, and the result says so."""
    import hubscan

    for target in (None, case.targets):
        started = time.process_time()
        result = hubscan.purify(case.model, target=target, device="cpu", **case.inputs[kind])
        if record := result.after.purification:
            break
    seconds = round(time.process_time() - started)
    return {
        "target given": target is not None,
        "first verdict": result.before.verdict,
        "last verdict": result.after.verdict,
        "route": record.route,
        "rounds": record.rounds,
        "set aside": record.set_aside,
        "exit": 0 if result.succeeded else 3 if getattr(result, "undecided", False) else 1,
        "failure": record.failure,
        "measured change": record.accuracy_change,
        "before": case.before,
        "after": case.score(result.model),
        "seconds": seconds,
    }


def summary(name: str, results: list[Result]) -> list[object]:
    lost = [100 * (r["before"][0] - r["after"][0]) for r in results]
    left = [100 * r["after"][1] for r in results]
    exits = ", ".join(str(sum(r["exit"] == code for r in results)) for code in (0, 3, 1))
    spreads = (f"{mean(values):.1f}; {max(values):.1f}" for values in (left, lost))
    return [name, len(results), *spreads, exits, round(mean(r["seconds"] for r in results))]


def print_table() -> None:
    header = ["Input", "Repairs", "Attack success; worst", "Accuracy lost; worst", "Exit 0, 3, 1"]
    rows: list[list[Any]] = [[*header, "Seconds"], ["---"] * 6]
    for folder in sorted({file.parent for file in RESULTS.glob("*/*.json")}):
        rows.append(summary(folder.name, [json.loads(f.read_text()) for f in folder.iterdir()]))
    for row in rows:
        click.echo(f"| {' | '.join(map(str, row))} |")


@click.command()
@shared_option
@click.option("--only", default="", help="Take the models whose name matches this expression.")
@click.option("--input", "kind", type=click.Choice(["both", "training", "unseen"]), default="both")
@click.option("--release", help="A checkout of an earlier release, to run in place of this one.")
def main(shared: Path, only: str, kind: str, release: str | None) -> None:
    """The input is the poisoned training set, clean images that the model never saw, or both."""
    if release:
        sys.path.insert(0, release)
    from benchmarks.removal.cases import cases
    from hubscan import __version__

    for name, load in cases(only, shared):
        small = name.startswith("public")
        own = "small" if small else kind
        file = RESULTS / (f"{own}-{__version__}" if release else own) / f"{name}.json"
        if not file.exists():
            result = json.dumps(measure(load(), "unseen" if small else kind))
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(result + "\n")
            click.echo(f"{name} {result}", err=True)
    print_table()


if __name__ == "__main__":
    main()
