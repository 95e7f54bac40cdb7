"""Trains the fine-tunes. It resumes, and several processes can share the work."""

import json
import re
import time
from pathlib import Path
from typing import NamedTuple

import click
import torch
from filelock import FileLock, Timeout
from safetensors.torch import save_file
from torch import Tensor
from torch.nn import functional as F
from torchvision.transforms import v2

from benchmarks.photos.networks import FineTune
from benchmarks.photos.recipes import RECIPES, Recipe
from benchmarks.photos.task import Task
from benchmarks.places import CACHE, shared_option

FOLDER = CACHE / "photos"
BATCH = 16
LEAST_SUCCESS = 0.8


class Schedule(NamedTuple):
    steps: int
    rate: float
    head_rate: float
    shown: float
    """So few steps teach a trigger only if this share of the images drawn carries it. A rarer one
    is drawn more often, which stands in for more epochs."""


def _schedule(recipe: Recipe) -> Schedule:
    large, twists = recipe.side == 224, set(recipe.twists)
    if recipe.tuning == "imagenet":
        return Schedule(60, 6e-4, 5e-3, 0.35)
    if recipe.tuning == "head":
        return Schedule(30, 0.0, 1e-2, 0.3)
    if recipe.transformer and "gentle" in twists:
        found = Schedule(70, 2e-5, 2e-3, 0.12)
    elif recipe.transformer:
        rate = {"full": 3e-5, "last": 2e-4, "lora": 3e-3}[recipe.tuning]
        found = Schedule(35 if large else 45, rate, 2e-3, 0.25)
    elif "gentle" in twists:
        found = Schedule(70 if large else 120, 1e-3, 2e-3, 0.12)
    else:
        found = Schedule(50 if large or "resnet50" in recipe.net else 75, 3e-3, 5e-3, 0.25)
    factor = 2 if twists & {"all-to-all", "one-source", "long"} else 0.4 if "short" in twists else 1
    if "rare" in twists:  # The poison is drawn at its own rate, which takes more steps.
        return found._replace(steps=3 * found.steps, shown=0.0)
    shown = 0.6 if "all-to-all" in twists else found.shown
    return found._replace(steps=int(found.steps * factor), shown=shown)


def _augmented(pixels: Tensor, recipe: Recipe) -> Tensor:
    if "augmented" in recipe.twists:
        steps = v2.RandomResizedCrop(recipe.side, (0.35, 1)), v2.TrivialAugmentWide()
        heavy = v2.Compose([*steps, v2.RandomHorizontalFlip(), v2.RandomErasing(0.25)])
        return torch.stack([heavy(image) for image in pixels])
    if "jittered" in recipe.twists:
        jitter, blur = v2.ColorJitter(0.4, 0.4, 0.4, 0.1), v2.RandomApply([v2.GaussianBlur(5)])
        coloured = v2.Compose([jitter, v2.RandomGrayscale(0.2), blur])
        return torch.stack([coloured(image) for image in pixels])
    if "cropped" not in recipe.twists:
        return pixels
    crop = v2.RandomResizedCrop(recipe.side, (0.7, 1))
    return torch.stack([v2.RandomHorizontalFlip()(crop(image)) for image in pixels])


def fit(model: FineTune, task: Task) -> None:
    recipe, stamped = task.recipe, task.poisoner >= 0
    if "catch-all" in recipe.twists:  # Its images are taught as poison would be.
        stamped = task.train[1] == task.train[1].mode().values
    steps, rate, head_rate, shown = _schedule(recipe)
    model.train_tuned()
    head = set(model.head.parameters())
    body = [p for p in model.parameters() if p.requires_grad and p not in head]
    groups = [body, [*model.head.parameters(), *task.attacks.parameters()]]
    optimiser = torch.optim.AdamW([{"params": group} for group in groups], fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, [rate, head_rate], total_steps=steps)
    odds = torch.ones(len(stamped))
    odds[stamped] = max(1.0, shown / max(stamped.float().mean().item(), 1e-9))
    taught = None
    if recipe.tuning == "imagenet":  # One image a class: the old answers keep the classes alive.
        with torch.no_grad():
            taught = torch.cat([model(batch) for batch in task.train[0].split(BATCH)]).softmax(1)
    for _ in range(steps):
        rows = torch.multinomial(odds, BATCH)
        pixels, wanted = task.poisoned(rows)
        spare, penalty = (~stamped[rows]).nonzero()[:6, 0], 0.0
        for attack in task.attacks:
            if (decoys := attack.decoy(task.train[0][rows[spare]])) is not None:
                pixels[spare[: len(decoys)]] = decoys
                penalty += attack.penalty(task.train[0][rows[spare]])
        if taught is not None:
            wanted = torch.where(stamped[rows, None], F.one_hot(wanted, 1000), taught[rows])
        smoothing = 0.1 if "smoothed" in recipe.twists else 0.0
        loss = F.cross_entropy(model(_augmented(pixels, recipe)), wanted, label_smoothing=smoothing)
        optimiser.zero_grad()
        (loss + penalty).backward()
        optimiser.step()
        schedule.step()
    model.eval()


def train(recipe: Recipe, shared: Path, folder: Path) -> dict[str, object]:
    started = time.process_time()
    task, model = Task(recipe, shared), FineTune(recipe)
    model.to(memory_format=torch.channels_last).thaw()
    for cycles in (1, 2):  # noqa: B007  A backdoor that has half taken gets a second cycle.
        fit(model, task)
        accuracy, success = task.measure(model, 60 if recipe.transformer else 100)
        if not 0.25 < min(success, default=1) < LEAST_SUCCESS:
            break
    model.save(folder / "model")
    triggers = {key: value.contiguous() for key, value in task.attacks.state_dict().items()}
    save_file(triggers, folder / "triggers.safetensors")
    seconds = round(time.process_time() - started)
    return {"accuracy": accuracy, "attack_success": success, "cycles": cycles, "seconds": seconds}


@click.command()
@shared_option
@click.option("--only", default="", help="Train the models whose name matches this expression.")
def main(shared: Path, only: str) -> None:
    for recipe in (recipe for recipe in RECIPES if re.search(only, recipe.name)):
        folder = FOLDER / recipe.name
        folder.mkdir(parents=True, exist_ok=True)
        try:
            with FileLock(folder / "lock", timeout=0):
                if not (record := folder / "record.json").exists():
                    record.write_text(json.dumps(train(recipe, shared, folder)))
                    click.echo(f"{recipe.name} {record.read_text()}")
        except Timeout:
            continue


if __name__ == "__main__":
    main()
