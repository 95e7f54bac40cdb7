"""Runs `trace` on the training sets of the fine-tunes, and adds a line for each to trace.jsonl."""

import json
import sys
import time
from pathlib import Path

import click

from benchmarks.photos.task import Task
from benchmarks.photos.train import FOLDER, trained
from benchmarks.places import shared_option

RESULTS = Path(__file__).with_name("results") / "trace.jsonl"


@click.command()
@shared_option
@click.option("--only", default="", help="Take the models whose name matches this expression.")
@click.option("--release", help="A checkout of an earlier release, to run in place of this one.")
def main(shared: Path, only: str, release: str | None) -> None:
    if release:
        sys.path.insert(0, release)
    import hubscan

    RESULTS.touch()
    done = {(r["model"], r["version"]) for r in map(json.loads, RESULTS.read_text().splitlines())}
    for recipe in trained(only):
        if (recipe.name, hubscan.__version__) in done or recipe.goal == "true-labels":
            continue
        task, started = Task(recipe, shared), time.process_time()
        pixels, labels = task.train
        found = hubscan.trace(FOLDER / recipe.name / "model", (pixels, labels), device="cpu")
        marked = [image.row for image in found.suspects]
        # With one source, other classes carry the trigger too, and keep their labels.
        planted = (
            task.poisoned & (labels == task.target) if len(task.targets) == 1 else task.poisoned
        )
        line = {
            "model": recipe.name,
            "version": hubscan.__version__,
            "planted": int(planted.sum()),
            "hits": int(planted[marked].sum()),
            "false": int((~task.poisoned[marked]).sum()),
            "seconds": round(time.process_time() - started, 1),
        }
        with RESULTS.open("a") as file:
            print(json.dumps(line), file=file)
        click.echo(json.dumps(line))


if __name__ == "__main__":
    main()
