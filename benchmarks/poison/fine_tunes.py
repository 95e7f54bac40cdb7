"""The scorer on the training sets of the trained fine-tunes, with and without their own layers.

`python -m benchmarks.poison.fine_tunes` adds a line for each to results/fine_tunes.jsonl.
"""

import json
from pathlib import Path

import click
import torch

from benchmarks.photos.task import Task
from benchmarks.photos.train import FOLDER, trained
from benchmarks.places import shared_option
from benchmarks.poison.images import reader
from benchmarks.poison.run import RESULTS
from hubscan.api.job import make_job
from hubscan.api.subject import open_model
from hubscan.detect.poison import judge
from hubscan.detect.poison.readings import read


@click.command()
@shared_option
@click.option("--only", default="", help="The models whose name matches this expression.")
def main(shared: Path, only: str) -> None:
    (output := RESULTS / "fine_tunes.jsonl").touch()
    for recipe in (recipe for recipe in trained(only) if recipe.name not in output.read_text()):
        task = Task(recipe, shared)
        model = open_model(FOLDER / recipe.name / "model", make_job(None, device="cpu")).classifier
        (images, labels), rows = task.train, torch.arange(len(task.poisoned))
        alone, own = (
            read(lambda at, images=images: images[at] / 255, rows, network)
            for network in (reader().network, model)
        )
        line: dict[str, object] = {"model": recipe.name, "planted": int(task.poisoned.sum())}
        for name, readings in {"alone": alone, "with_model": alone + own[2:]}.items():
            marks = task.poisoned[judge(readings, labels).suspects]
            line[name] = {"hits": int(marks.sum()), "false": int((~marks).sum())}
        with output.open("a") as file:
            file.write(json.dumps(line) + "\n")
        click.echo(json.dumps(line))


if __name__ == "__main__":
    main()
