"""Trained fine-tunes, with the images and the truth that go with them."""

import json
import re
from pathlib import Path

from safetensors.torch import load_file

from benchmarks.photos.recipes import RECIPES, Recipe
from benchmarks.photos.task import Task
from benchmarks.photos.train import FOLDER, LEAST_SUCCESS


def record(recipe: Recipe) -> dict | None:
    """Accuracy and attack success. None if the model is untrained, or its backdoor too weak."""
    path = FOLDER / recipe.name / "record.json"
    found = json.loads(path.read_text()) if path.exists() else None
    return found if found and min(found["attack_success"], default=1) >= LEAST_SUCCESS else None


def trained(only: str) -> list[Recipe]:
    return [recipe for recipe in RECIPES if re.search(only, recipe.name) and record(recipe)]


def load(recipe: Recipe, shared: Path) -> tuple[Path, Task]:
    """The model's folder, and its task with the triggers as training left them."""
    task = Task(recipe, shared)
    task.attacks.load_state_dict(load_file(FOLDER / recipe.name / "triggers.safetensors"))
    task.attacks.eval().requires_grad_(False)
    return FOLDER / recipe.name / "model", task
