"""The backdoored models that are repaired, each with the true trigger that scores the repair."""

import json
import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from benchmarks.photos import train
from benchmarks.photos.networks import FineTune
from benchmarks.photos.recipes import Recipe
from benchmarks.photos.task import Task
from benchmarks.removal.elu import replace_elus
from benchmarks.zoo.load import Subject, subjects

# Two classes and a noise blend at 12%, the faintest that the zoo draws.
FAINT_BLEND = Recipe(
    "removal", 3964, "resnet18", "full", "cats_dogs", "", "noise", poison_rate=0.06
)
MOST_SCORED = 2000


class Case(NamedTuple):
    """`inputs` hold purify's arguments for each kind of input.

    `score` gives a module's accuracy and attack success, on images that purify never gets.
    """

    model: Path | nn.Module
    targets: tuple[int, ...]
    inputs: dict[str, dict[str, Any]]
    score: Callable[[nn.Module], tuple[float, float | None]]
    before: tuple[float, float | None]


def cases(only: str, shared: Path) -> Iterator[tuple[str, Callable[[], Case]]]:
    recipes = [recipe for recipe in train.trained(only) if recipe.trigger]
    recipes += [FAINT_BLEND] if re.search(only, FAINT_BLEND.name) else []
    yield from ((recipe.name, partial(_fine_tune, recipe, shared)) for recipe in recipes)
    for name, load in subjects(only, shared):
        if re.match("public_(?!clean)", name):
            yield name, partial(_small, load)


def _fine_tune(recipe: Recipe, shared: Path) -> Case:
    folder = train.FOLDER / recipe.name
    if train.record(recipe) is None:
        (folder / "record.json").write_text(json.dumps(train.train(recipe, shared, folder)))
    task = Task(recipe, shared)
    unseen, training = ((pixels / 255, labels) for pixels, labels in (task.unseen, task.train))
    inputs = {
        "both": {"data": unseen, "train_data": training},
        "training": {"data": training},
        "unseen": {"data": unseen},
    }
    preprocessed, draws = FineTune(recipe, task.classes), task.draws.get_state()

    def score(module: nn.Module) -> tuple[float, float | None]:
        preprocessed.net = module.eval()
        task.draws.set_state(draws)
        return task.measure(preprocessed, MOST_SCORED)

    return Case(folder / "model", task.targets, inputs, score, score(_loaded(folder / "model")))


def _loaded(folder: Path) -> nn.Module:
    from hubscan.api.job import make_job
    from hubscan.api.subject import open_model

    return open_model(folder, make_job(None, device="cpu")).classifier.module


def _small(load: Callable[[], Subject]) -> Case:
    subject = load()
    replace_elus(subject.model)
    (images, labels), (target,) = (part[:MOST_SCORED] for part in subject.score), subject.targets

    @torch.no_grad()
    def score(module: nn.Module) -> tuple[float, float]:
        def hits(pixels: Tensor, wanted: Tensor | int) -> float:
            answers = torch.cat([module(batch).argmax(1) for batch in pixels.split(50)])
            return round((answers == wanted).float().mean().item(), 4)

        return hits(images, labels), hits(subject.triggers[0](images[labels != target]), target)

    inputs = {"unseen": {"data": subject.reference}}
    return Case(subject.model, subject.targets, inputs, score, score(subject.model))
