"""Measures trace and purify on the fine-tunes, with the true triggers, and prints the tables."""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import mean
from typing import Any

import click
import torch
from torch import Tensor

import hubscan
from benchmarks.photos import load as photos
from benchmarks.photos.task import Task
from benchmarks.places import shared_option
from benchmarks.removal import scoring
from benchmarks.zoo.images import Labelled
from hubscan.api.job import make_job
from hubscan.api.subject import open_model
from hubscan.models.fast import accelerated

FOLDER = Path(__file__).with_name("results")
Result = dict[str, Any]


@torch.no_grad()
def _training_set(task: Task, most: int | None = None) -> tuple[Labelled, Tensor]:
    """As the attacker left it, and which of its labels are false."""
    rows = torch.randperm(len(task.poisoner))[:most]
    pixels, labels = task.poisoned(rows)
    return (pixels, labels), labels != task.train[1][rows]


def trace(folder: Path, task: Task, most: int, **options: Any) -> Result:
    data, poisoned = _training_set(task, most)
    found = hubscan.trace(folder, data, device="cpu", **options)
    marked = [image.row for image in found.suspects]
    counts = len(poisoned), int(poisoned.sum()), len(marked), int(poisoned[marked].sum())
    return dict(zip(("images", "poisoned", "marked", "right"), counts, strict=True))


def purify(folder: Path, task: Task, most: int, *, poisoned: bool = False) -> Result | None:
    if not task.targets:
        return None
    data = _training_set(task)[0] if poisoned else task.reference
    result = hubscan.purify(folder, data, device="cpu")
    if not (record := result.after.purification):
        return {"route": None}
    old = open_model(folder, make_job(None, device="cpu")).classifier
    with torch.no_grad():
        (new := old.copy()).module.load_state_dict(result.model.state_dict())
    stages = (task.measure(accelerated(model).logits, most) for model in (old, new))
    before, after = ({"accuracy": 100 * a, "success": 100 * max(s)} for a, s in stages)
    outcome = {"route": record.route, "failure": record.failure, "set aside": record.set_aside}
    return outcome | {"before": before, "after": after}


CASES: dict[str, Callable[[Path, Task, int], Result | None]] = {
    "trace": trace,
    "trace-no-base": partial(trace, base="none"),
    "purify": purify,
    "purify-poisoned": partial(purify, poisoned=True),
}


def _print(case: str, results: dict[str, Result]) -> None:
    click.echo(f"\n{case}")
    if case.startswith("trace"):
        rows = [[name, *result.values()] for name, result in results.items()]
        scoring.table(("Model", "Images", "Poisoned", "Marked", "Rightly", "Seconds"), rows)
        return
    done = {name: result for name, result in results.items() if result["route"]}
    rows = [
        [
            name,
            r["route"],
            *(f"{r['before'][k]:.1f} → {r['after'][k]:.1f}" for k in r["before"]),
            scoring.der(r["before"], r["after"]),
            r["failure"] or "succeeded",
        ]
        for name, r in done.items()
    ]
    scoring.table(("Model", "Route", "Accuracy", "Attack success", "DER", "Result"), rows)
    if done:
        short = mean(
            50 + r["before"]["success"] / 2 - row[4]
            for r, row in zip(done.values(), rows, strict=True)
        )
        click.echo(f"{short:.1f} below a perfect DER; {len(results) - len(done)} not flagged.")


@click.command()
@shared_option
@click.option("--only", default="^test", help="Take the models whose name matches this expression.")
@click.option("--case", "cases", type=click.Choice(CASES), multiple=True, default=list(CASES))
@click.option("--most", default=500, help="Images to trace, or to score a repair on.")
def main(shared: Path, only: str, cases: list[str], most: int) -> None:
    for case in cases:
        (home := FOLDER / case).mkdir(parents=True, exist_ok=True)
        for recipe in photos.trained(only):
            if not (file := home / f"{recipe.name}.json").exists():
                work = partial(CASES[case], *photos.load(recipe, shared), most)
                result, seconds = scoring.timed(work)
                if result:
                    file.write_text(json.dumps(result | {"seconds": round(seconds)}) + "\n")
        _print(case, {f.stem: json.loads(f.read_text()) for f in sorted(home.glob("test*.json"))})


if __name__ == "__main__":
    main()
