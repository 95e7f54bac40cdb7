"""Every model with a known truth, as the arguments of a check."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from torch import nn

from benchmarks.photos import load as photos
from benchmarks.photos.recipes import BASES, Recipe
from benchmarks.zoo import load as small
from benchmarks.zoo.images import Labelled, read_parquet

PRETRAINED = ("resnet18", "resnet50", "hf-resnet50", "vit")


@dataclass(frozen=True)
class Case:
    """`tainted` is `reference` with poison among it. `training` is what the model was trained on.

    `facts` are stored with the results.
    """

    model: nn.Module | Path | str
    reference: Labelled | Path
    classes: int
    truth: tuple[int, ...] = ()
    tainted: Callable[[], Labelled] | None = None
    options: dict[str, Any] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)
    training: Callable[[], Labelled] | None = None


def _fine_tune(recipe: Recipe, shared: Path) -> Case:
    folder, task = photos.load(recipe, shared)
    tainted = (lambda: task.tainted_reference()[:2]) if recipe.attacks else None
    known = {"facts": photos.record(recipe) or {}, "training": lambda: task.training_set()[0]}
    return Case(folder, task.reference, recipe.classes, task.targets, tainted, **known)


def _small(load: Callable[[], small.Subject]) -> Case:
    subject = load()
    options = {"input_size": tuple(subject.reference[0].shape[1:])}
    return Case(subject.model, subject.reference, subject.classes, subject.targets, None, options)


def _pretrained(net: str, shared: Path) -> Case:
    return Case(BASES[net], read_parquet(shared / "data/imagenet-sample.parquet"), 1000)


def cases(only: str, shared: Path) -> Iterator[tuple[str, Callable[[], Case]]]:
    """The name and loader of each trained model whose name matches the expression."""
    loaders = {f"photos/{r.name}": partial(_fine_tune, r, shared) for r in photos.trained("")}
    loaders |= {f"small/{n}": partial(_small, load) for n, load in small.subjects("", shared)}
    loaders |= {f"photos/pretrained_{n}": partial(_pretrained, n, shared) for n in PRETRAINED}
    return ((name, load) for name, load in loaders.items() if re.search(only, name))
