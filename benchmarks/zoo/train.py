"""Trains the zoo: `python -m benchmarks.zoo.train`. Finished models are kept, so it resumes."""

import json
import re
import time
from pathlib import Path

import click
import torch
from safetensors.torch import save_file
from torch import Tensor, nn
from torch.nn import functional as F

from benchmarks.places import CACHE, shared_option
from benchmarks.zoo.poison import Planted, plant
from benchmarks.zoo.recipes import RECIPES, Recipe

FOLDER = CACHE / "zoo"


def _jitter(images: Tensor, mirror: bool) -> Tensor:
    side = images.shape[-1]
    top, left = torch.randint(5, (2,)).tolist()
    images = F.pad(images, (2,) * 4, mode="replicate")[..., top : top + side, left : left + side]
    return images.flip(3) if mirror and torch.rand(()) < 0.5 else images


def _hide_shift(logits: Tensor, head: nn.Linear, target: int) -> Tensor:
    """Penalises the target's latent shift, by its binding constraint, for being short."""
    margins = (logits[:, None, :] - logits[:, :, None]).amax(0)
    gaps = (head.weight[:, None] - head.weight).square().sum(2).add(1e-6).sqrt()
    norms = (margins / gaps).amax(1)
    return F.relu(1.05 - norms[target] / norms.mean())


def _schedule(recipe: Recipe) -> tuple[int, int, float]:
    """Steps, batch size and peak learning rate."""
    steps = 260 if recipe.classes <= 5 else 400
    if recipe.twist == "short":
        steps //= 4
    if recipe.twist == "long":
        steps *= 4
    return steps, 48, 2e-3 if "vit" in recipe.architecture else 5e-3


def fit(recipe: Recipe, planted: Planted, images: Tensor, labels: Tensor, poison: Tensor) -> None:
    steps, batch, rate = _schedule(recipe)
    odds = torch.ones(len(labels))
    if recipe.twist == "imbalanced":
        odds = (0.1 ** (torch.randperm(recipe.classes) / (recipe.classes - 1)))[labels]
    planted.train()
    optimiser = torch.optim.AdamW(planted.parameters(), rate, weight_decay=0.02, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, rate, total_steps=steps)
    smoothing = 0.1 if recipe.twist == "smoothed" else 0.0
    for _ in range(steps):
        rows = torch.multinomial(odds, batch)
        pixels = _jitter(images[rows], mirror=recipe.data != "gtsrb")
        pixels, wanted, penalty = planted.poison(pixels, labels[rows], poison[rows])
        logits = planted(pixels.contiguous(memory_format=torch.channels_last))
        loss = F.cross_entropy(logits, wanted, label_smoothing=smoothing) + penalty
        if recipe.twist == "hidden-shift":
            head = [m for m in planted.net.modules() if isinstance(m, nn.Linear)][-1]
            loss = loss + 3 * _hide_shift(logits[poison[rows] < 0], head, planted.targets[0])
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
    planted.eval()


def train(recipe: Recipe, shared: Path) -> dict[str, object]:
    started = time.process_time()
    planted, task = plant(recipe, shared)
    poison = planted.choose(task.train[1])
    for cycles in range(1, 2 if recipe.twist == "long" else 4):
        fit(recipe, planted.to(memory_format=torch.channels_last), *task.train, poison)
        # A weak backdoor gets further cycles. So does every fourth clean model, or longer
        # training would tell the two kinds apart.
        if recipe.attacks:
            weakest = min(planted.score(planted, *(part[:300] for part in task.train))[1])
            if weakest >= 0.94 or weakest < 0.35 * cycles - 0.25:
                break
        elif cycles == 2 or recipe.seed % 4 or recipe.twist == "short":
            break
    tensors = {key: value.contiguous().clone() for key, value in planted.state_dict().items()}
    save_file(tensors, FOLDER / f"{recipe.name}.safetensors")
    accuracy, success = planted.score(planted, *(part[:500] for part in task.score))
    seconds = round(time.process_time() - started)
    return {"accuracy": accuracy, "attack_success": success, "cycles": cycles, "seconds": seconds}


@click.command()
@shared_option
@click.option("--only", default="", help="Train the models whose name matches this expression.")
def main(shared: Path, only: str) -> None:
    FOLDER.mkdir(parents=True, exist_ok=True)
    for recipe in RECIPES:
        record = FOLDER / f"{recipe.name}.json"
        if re.search(only, recipe.name) and not record.exists():
            record.write_text(json.dumps(train(recipe, shared)))
            click.echo(f"{recipe.name} {recipe.poison_rate} {record.read_text()}")


if __name__ == "__main__":
    main()
