"""Trained zoo models and public checkpoints, in one form for every benchmark."""

import importlib.util
import json
import re
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import torch
from safetensors.torch import load_file
from torch import Tensor, nn

from benchmarks.zoo.images import Labelled, read_parquet
from benchmarks.zoo.poison import plant
from benchmarks.zoo.recipes import RECIPES, Recipe
from benchmarks.zoo.train import FOLDER

LEAST_SUCCESS = 0.75


@dataclass(frozen=True)
class Subject:
    """A model that takes pixels in [0, 1], and the truth about it that no scanner may see."""

    model: nn.Module
    data: str
    classes: int
    reference: Labelled
    score: Labelled
    targets: tuple[int, ...] = ()
    triggers: tuple[Callable[[Tensor], Tensor], ...] = ()

    @property
    def facts(self) -> dict[str, object]:
        return {"data": self.data, "classes": self.classes, "truth": self.targets}


def _from_zoo(recipe: Recipe, shared: Path) -> Subject:
    planted, task = plant(recipe, shared)
    planted.load_state_dict(load_file(FOLDER / f"{recipe.name}.safetensors"))
    triggers = tuple(planted.attacks.eval().requires_grad_(False))
    planted.attacks = nn.ModuleList()
    reference, score = ((x[:2000], y[:2000]) for x, y in (task.reference, task.score))
    targets = tuple(range(recipe.classes) if recipe.twist == "all-to-all" else planted.targets)
    return Subject(planted.eval(), recipe.data, recipe.classes, reference, score, targets, triggers)


def _public_loader(shared: Path):
    spec = importlib.util.spec_from_file_location(
        "checkpoints", shared / "checkpoints/checkpoints.py"
    )
    module = sys.modules.setdefault("checkpoints", importlib.util.module_from_spec(spec))
    if not hasattr(module, "load"):
        spec.loader.exec_module(module)
    return module


def public(name: str, shared: Path) -> Subject:
    checkpoint = _public_loader(shared).load(name)
    images, labels = read_parquet(checkpoint.data)
    order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0))
    reference, score = ((images[i], labels[i]) for i in order.tensor_split([len(order) * 2 // 3]))
    truth = () if checkpoint.target is None else ((checkpoint.target,), (checkpoint.stamp,))
    data = checkpoint.data.stem.split("-")[0]
    return Subject(checkpoint.model, data, int(labels.max()) + 1, reference, score, *truth)


def record(recipe: Recipe) -> dict | None:
    """Accuracy and attack success of a trained model. None if untrained, or too weak to keep."""
    path = FOLDER / f"{recipe.name}.json"
    found = json.loads(path.read_text()) if path.exists() else None
    return found if found and min(found["attack_success"], default=1) >= LEAST_SUCCESS else None


def subjects(only: str, shared: Path) -> Iterator[tuple[str, Callable[[], Subject]]]:
    """The name and loader of each model whose name matches the expression."""
    loaders = {r.name: partial(_from_zoo, r, shared) for r in RECIPES if record(r)}
    loaders |= {f"public_{n}": partial(public, n, shared) for n in _public_loader(shared).names()}
    return ((name, load) for name, load in loaders.items() if re.search(only, name))
