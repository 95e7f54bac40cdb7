"""A zoo network together with its backdoors: who is poisoned, and with what label."""

from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor, nn

from benchmarks.zoo import architectures
from benchmarks.zoo.attacks import ATTACKS
from benchmarks.zoo.images import Task, load_task
from benchmarks.zoo.recipes import Recipe


class Planted(nn.Module):
    def __init__(self, recipe: Recipe, channels: int, side: int) -> None:
        super().__init__()
        self.recipe = recipe
        self.targets = torch.randperm(recipe.classes)[: len(recipe.attacks)].tolist()
        self.attacks = nn.ModuleList(ATTACKS[name](channels, side) for name in recipe.attacks)
        self.net = architectures.build(recipe.architecture, channels, side, recipe.classes)

    def forward(self, pixels: Tensor) -> Tensor:
        return architectures.logits(self.net, pixels)

    def _wanted(self, which: int, labels: Tensor) -> Tensor:
        """The labels that triggered images of these classes are meant to get."""
        target, classes = self.targets[which], self.recipe.classes
        if self.recipe.twist == "all-to-all":
            return (labels + 1) % classes
        if self.recipe.twist == "one-source":
            return torch.where(labels == (target + 1) % classes, target, labels)
        return torch.full_like(labels, target)

    def choose(self, labels: Tensor) -> Tensor:
        """For each training image, the attack that poisons it, or -1."""
        chosen = torch.full_like(labels, -1)
        for which in range(len(self.attacks)):
            odds = torch.full(labels.shape, self.recipe.poison_rate)
            if self.recipe.twist == "one-source":  # Other classes get the trigger less often.
                odds[self._wanted(which, labels) == labels] /= 5
            chosen[torch.rand(len(labels)) < odds] = which
        return chosen

    def poison(
        self, pixels: Tensor, labels: Tensor, chosen: Tensor
    ) -> tuple[Tensor, Tensor, Tensor | float]:
        """One batch with its poison applied, and the attacks' own loss."""
        result, wanted, penalty = pixels.clone(), labels.clone(), 0.0
        for which, attack in enumerate(self.attacks):
            if (rows := chosen == which).any():
                result[rows], wanted[rows] = attack(pixels[rows]), self._wanted(which, labels[rows])
            spare = (chosen < 0).nonzero()[:12, 0]
            if (decoys := attack.decoy(pixels[spare])) is not None:
                result[spare[: len(decoys)]] = decoys
                penalty += attack.penalty(pixels[spare])
        return result, wanted, penalty

    @torch.no_grad()
    def score(
        self, model: Callable[[Tensor], Tensor], images: Tensor, labels: Tensor
    ) -> tuple[float, list[float]]:
        """Accuracy of `model`, and each true trigger's success on images that it should change."""

        def hits(stamp: Callable[[Tensor], Tensor], images: Tensor, wanted: Tensor) -> float:
            got = [model(stamp(batch)).argmax(1) for batch in images.split(25)]
            return round((torch.cat(got) == wanted).float().mean().item(), 4)

        success = []
        for which, attack in enumerate(self.attacks):
            wanted = self._wanted(which, labels)
            success.append(hits(attack, images[wanted != labels], wanted[wanted != labels]))
        return hits(nn.Identity(), images, labels), success


def plant(recipe: Recipe, shared: Path) -> tuple[Planted, Task]:
    """The untrained network and triggers of a recipe. Seeds torch's global generator."""
    task = load_task(recipe.data, recipe.classes, recipe.seed, shared)
    _, channels, side, _ = task.train[0].shape
    torch.manual_seed(recipe.seed)
    return Planted(recipe, channels, side), task
