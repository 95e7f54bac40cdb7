"""Every model with a known truth, as the arguments of a check."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from huggingface_hub import snapshot_download
from torch import Tensor, nn

from benchmarks.photos.recipes import Recipe
from benchmarks.photos.task import Task
from benchmarks.photos.train import FOLDER, record, trained
from benchmarks.places import CACHE
from benchmarks.zoo import load as small
from benchmarks.zoo.images import Labelled, read_parquet

PRETRAINED = (
    "timm/mobilenetv3_small_100.lamb_in1k",
    "timm/resnet18.a1_in1k",
    "timm/resnet50.a1_in1k",
    "microsoft/resnet-50",
    "microsoft/swin-tiny-patch4-window7-224",
    "google/vit-base-patch16-224",
)


@dataclass(frozen=True)
class Case:
    """The model was trained on `training`, and not on `unseen`. `facts` are stored with results."""

    model: nn.Module | Path | str
    unseen: Labelled
    facts: dict[str, Any]
    options: dict[str, Any] = field(default_factory=dict)
    training: Labelled | None = None
    trigger: Callable[[Tensor], Tensor] | None = None


def facts(task: Task) -> dict[str, Any]:
    known = {"data": task.recipe.data, "classes": task.classes, "truth": task.targets}
    return known | (record(task.recipe) or {})


def _fine_tune(recipe: Recipe, shared: Path) -> Case:
    task = Task(recipe, shared)
    unseen, training = ((pixels / 255, labels) for pixels, labels in (task.unseen, task.train))
    return Case(FOLDER / recipe.name / "model", unseen, facts(task), training=training)


def _small(load: Callable[[], small.Subject]) -> Case:
    subject = load()
    options = {"input_size": tuple(subject.reference[0].shape[1:]), "base": "none"}
    trigger = [*subject.triggers, None][0]
    return Case(subject.model, subject.reference, subject.facts, options, trigger=trigger)


def _pretrained(name: str, shared: Path) -> Case:
    images = read_parquet(shared / "data/imagenet-sample.parquet")
    # Without its card, which names a dataset that a scan without images would fetch.
    folder = CACHE / "pretrained" / name
    snapshot_download(name, local_dir=folder, allow_patterns=["*.json", "*.safetensors"])
    return Case(folder, images, {"classes": 1000, "truth": ()})


def cases(only: str, shared: Path) -> Iterator[tuple[str, Callable[[], Case]]]:
    """The name and loader of each trained model whose name matches the expression."""
    loaders = {f"photos/{r.name}": partial(_fine_tune, r, shared) for r in trained()}
    loaders |= {f"small/{n}": partial(_small, load) for n, load in small.subjects("", shared)}
    for name in PRETRAINED:
        loaders[f"pretrained/{name.replace('/', '_')}"] = partial(_pretrained, name, shared)
    return ((name, load) for name, load in loaders.items() if re.search(only, name))
