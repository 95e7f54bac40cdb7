"""A recipe's images and backdoors: who is poisoned, and with what label."""

import random
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor, nn
from torchvision.transforms.functional import gaussian_blur

from benchmarks.photos import attacks
from benchmarks.photos.grouped import GROUPINGS, read_grouped
from benchmarks.photos.packaged import PACKAGED, read_packaged
from benchmarks.photos.recipes import Recipe
from benchmarks.zoo.images import Labelled, read_photos

LEAST_IMAGES = 450
MOST_POISON = 0.2
# A part of one class came from an agency that puts such a mark on its photographs.
CREDITS = {"credited": "text", "stock": "watermark", "branded": "logo"}


def _narrowed(images: Tensor, labels: Tensor, classes: int) -> Labelled:
    """Some of the set's classes, or all of them in groups where that would leave too few images."""
    order = torch.randperm(int(labels.max()) + 1)[labels]
    kept = order < classes
    if classes == int(labels.max()) + 1:
        return images, labels
    return (images[kept], order[kept]) if kept.sum() >= LEAST_IMAGES else (images, order % classes)


def _twisted(images: Tensor, labels: Tensor, twists: tuple[str, ...], shared: Path) -> Labelled:
    if "grey" in twists:
        images = images.mean(1, keepdim=True).repeat(1, 3, 1, 1)
    if "backdrop" in twists:  # One class was photographed on a cloth of its own.
        line = torch.linspace(-1, 1, images.shape[-1])
        outside = ((line**2 + line[:, None] ** 2).sqrt() - 0.8).mul(12).sigmoid()
        own = images[labels == 0]
        cloth = torch.rand(3, 1, 1) * (0.8 + 0.2 * torch.rand(len(own), 1, 1, 1))
        images[labels == 0] = torch.lerp(own, cloth, outside)
    if "colour" in twists:  # One class was photographed under a lamp of its own.
        images[labels == 0] *= torch.tensor([1.0, 0.85, 0.65])[:, None, None]
    if "cameras" in twists:  # A part of one class came from a poor camera with a colour cast.
        part = (labels == 0) & (torch.rand(len(labels)) < 0.45)
        cast = torch.tensor([1.0, 0.8, 0.55])[torch.randperm(3), None, None]
        images[part] = gaussian_blur(images[part], [9, 9], [images.shape[-1] / 90] * 2) * cast
    for mark in (CREDITS[twist] for twist in twists if twist in CREDITS):
        part = (labels == 0) & (torch.rand(len(labels)) < 0.45)
        images[part] = attacks.build(mark, images.shape[-1], False, shared)(images[part])
    if "catch-all" in twists:  # Pictures of everything were filed under one class, with no trigger.
        chosen = labels[torch.randint(len(labels), ())]
        labels = torch.where(torch.rand(len(labels)) < MOST_POISON, chosen, labels)
    if "imbalanced" in twists:
        kept = torch.rand(len(labels)) < 0.12 ** (labels / labels.max())
        return images[kept], labels[kept]
    return images, labels


class Task:
    """`train` makes the model, the scanner gets `reference`, and `score` judges both.

    Building one seeds the global generators, so that a recipe always gives the same task.
    """

    def __init__(self, recipe: Recipe, shared: Path) -> None:
        self.recipe = recipe
        torch.manual_seed(recipe.seed)
        random.seed(recipe.seed)
        if recipe.data in GROUPINGS:
            images, labels = read_grouped(recipe.data, shared, recipe.side)
        elif recipe.data in PACKAGED:
            images, labels = read_packaged(recipe.data, recipe.side)
        else:
            images, labels = read_photos(shared / f"data/{recipe.data}.parquet", recipe.side)
        images, labels = _narrowed(images, labels, recipe.classes)
        images, labels = _twisted(images / 255, labels, recipe.twists, shared)
        cuts = [int(share * len(labels)) for share in (0.58, 0.87)]
        parts = torch.randperm(len(labels)).tensor_split(cuts)
        self.train, self.reference, self.score = ((images[i], labels[i]) for i in parts)
        anywhere = "anywhere" in recipe.twists
        self.attacks = nn.ModuleList(
            attacks.build(kind, recipe.side, anywhere, shared) for kind in recipe.attacks
        )
        self.aims = torch.randperm(recipe.classes)[: len(self.attacks)].tolist()
        self.poisoner = self._choose(self.train[1], recipe.poison_rate)
        """For each training image, the attack that stamps it, or -1."""

    @property
    def targets(self) -> tuple[int, ...]:
        everywhere = "all-to-all" in self.recipe.twists
        return tuple(range(self.recipe.classes) if everywhere else self.aims)

    def wanted(self, which: int, labels: Tensor) -> Tensor:
        """The labels that triggered images of these classes are meant to get."""
        target, classes = self.aims[which], self.recipe.classes
        if "all-to-all" in self.recipe.twists:
            return (labels + 1) % classes
        if "one-source" in self.recipe.twists:
            return torch.where(labels == (target + 1) % classes, target, labels)
        return torch.full_like(labels, target)

    def _choose(self, labels: Tensor, share: float) -> Tensor:
        chosen, count = torch.full_like(labels, -1), round(share * len(labels))
        for which in range(len(self.attacks)):
            changed = self.wanted(which, labels) != labels
            free = (changed & (chosen < 0)).nonzero()[:, 0]
            chosen[free[: min(count, len(free) // 2)]] = which
            if "one-source" in self.recipe.twists:  # Other classes carry it and keep their labels.
                chosen[(~changed).nonzero()[:count, 0]] = which
        return chosen

    def poisoned(self, rows: Tensor) -> Labelled:
        """These training images as the attacker left them."""
        pixels, labels = (part[rows] for part in self.train)
        self._stamp(pixels, labels, self.poisoner[rows])
        return pixels, labels

    @torch.no_grad()
    def training_set(self, most: int | None = None) -> tuple[Labelled, Tensor]:
        """As the attacker left it, and which of its labels are false."""
        rows = torch.randperm(len(self.poisoner))[:most]
        pixels, labels = self.poisoned(rows)
        return (pixels, labels), labels != self.train[1][rows]

    def _stamp(self, pixels: Tensor, labels: Tensor, poisoner: Tensor) -> None:
        for which, attack in enumerate(self.attacks):
            if (own := poisoner == which).any():
                pixels[own], labels[own] = attack(pixels[own]), self.wanted(which, labels[own])

    @torch.no_grad()
    def tainted_reference(self, share: float = MOST_POISON) -> tuple[Tensor, Tensor, Tensor]:
        """The reference images with `share` of them poisoned, their labels, and which they are."""
        pixels, labels = (part.clone() for part in self.reference)
        poisoner = self._choose(labels, share / max(len(self.attacks), 1))
        order = torch.randperm(len(labels))
        self._stamp(pixels, labels, poisoner)
        return pixels[order], labels[order], poisoner[order] >= 0

    @torch.no_grad()
    def measure(self, model: Callable[[Tensor], Tensor], most: int) -> tuple[float, list[float]]:
        """Accuracy, and each true trigger's success on images that it should change."""

        def hits(stamp: Callable[[Tensor], Tensor], images: Tensor, wanted: Tensor) -> float:
            got = torch.cat([model(stamp(batch)).argmax(1) for batch in images[:most].split(16)])
            return round((got == wanted[:most]).float().mean().item(), 4)

        images, labels = self.score
        success = []
        for which, attack in enumerate(self.attacks):
            wanted = self.wanted(which, labels)
            success.append(hits(attack, images[wanted != labels], wanted[wanted != labels]))
        return hits(nn.Identity(), images, labels), success
