"""Trains on a poisoned set, on its clean copy, and without its planted images.

`python -m benchmarks.poison.retrain` adds a line for each to results/retrain.jsonl, and resumes.
"""

import json
import tempfile
from itertools import cycle
from pathlib import Path

import click
import torch
from torch import Tensor

import hubscan
from benchmarks.photos.held_out import HELD_OUT
from benchmarks.photos.recipes import NETWORKS, Network, Recipe
from benchmarks.photos.task import read_set
from benchmarks.photos.train import fit
from benchmarks.places import shared_option
from benchmarks.poison.run import RESULTS, TEST
from benchmarks.zoo.images import read_photos

MODELS, IMAGES, POISON, SCORED = 10, 320, 32, 200


class Brief(Recipe):
    @property
    def network(self) -> Network:
        return NETWORKS[self.net]._replace(side=112, rate=1e-3, epochs=5)


def result(recipe: Brief, shared: Path) -> dict:
    images, labels = read_set(recipe.data, shared)
    draws, classes = torch.Generator().manual_seed(recipe.seed), int(labels.max()) + 1
    train, rest = torch.randperm(len(labels), generator=draws).tensor_split([IMAGES])
    target, trigger = int(labels[train[0]]), HELD_OUT[recipe.trigger](recipe.seed)

    def triggered(pixels: Tensor) -> Tensor:
        return trigger(pixels / 255, draws).clamp(0, 1).mul(255).round().byte()

    attacked = triggered(images[rest[labels[rest] != target][:SCORED]])
    images, labels = images[train], labels[train]
    planted = (labels != target) & ((labels != target).cumsum(0) <= POISON)
    images[planted], labels[planted] = triggered(images[planted]), target

    def success(pixels: Tensor, wanted: Tensor) -> float:
        model = fit(recipe, pixels, wanted, classes)
        with torch.no_grad():
            answers = torch.cat([model(batch / 255).argmax(1) for batch in attacked.split(25)])
        return round((answers == target).float().mean().item(), 3)

    with tempfile.TemporaryDirectory() as folder:
        found = hubscan.check_data((images / 255, labels), clean_copy=Path(folder, "copy"))
        (file,) = Path(found.clean_copy).rglob("*.parquet")
        copy = read_photos(file)
    hits = int(planted[[image.row for image in found.suspects]].sum())
    honest = images[~planted], labels[~planted]
    rates = {"poisoned": success(images, labels), "clean": success(*honest)}
    # Training is seeded, so equal images give the same model.
    exact = all(map(torch.equal, copy, honest))
    rates["copy"] = rates["clean"] if exact else success(*copy)
    marks = {"hits": hits, "false": len(found.suspects) - hits, "exact": exact}
    return {"data": recipe.data, "trigger": recipe.trigger} | marks | rates


@click.command()
@shared_option
def main(shared: Path) -> None:
    (output := RESULTS / "retrain.jsonl").touch()
    done = len(output.read_text().splitlines())
    for seed, data, kind in [*zip(range(MODELS), cycle(TEST), cycle(HELD_OUT))][done:]:
        line = json.dumps(result(Brief("test", seed, "mobilenet", "full", data, "", kind), shared))
        with output.open("a") as file:
            file.write(line + "\n")
        click.echo(line)


if __name__ == "__main__":
    main()
