"""Which sets there are, and how each is made from a clean one."""

import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import NamedTuple

import torch
from torch import Tensor

CALIBRATION = (
    *("flowers", "tomato_leaves", "cats_dogs", "trashnet", "brain_mri", "food10", "groceries"),
    *("blood_cells", "fruit", "scenes", "vehicles"),
)
MOST_IMAGES, LEAST_POISON = 1000, 8
RELABELLED = ("all-to-one", "one-source", "all-to-all")
HONEST = ("clean", "wrong-labels", "confused", "duplicates", "two-kinds", "strays", "stock")
# Changes to an image that are no trigger.
CROPPED, FOREIGN, STOCK = "cropped", "foreign", "stock"


@dataclass(frozen=True)
class Case:
    """`rate` is a share of the set; for "true-labels" and the honest twists, of a class."""

    data: str
    seed: int
    twist: str
    trigger: str = ""
    rate: float = 0.0
    images: int = MOST_IMAGES
    wrong_labels: float = 0.0


class Made(NamedTuple):
    """`rows` index the clean set. Those that `changed` masks undergo `change`."""

    rows: Tensor
    labels: Tensor
    changed: Tensor
    change: str
    planted: Tensor


def cases(sets: Sequence[str], kinds: Sequence[str], kinds_per_set: int) -> Iterator[Case]:
    draws, triggers = random.Random(0), cycle(kinds)
    goals = cycle(("one-source", "true-labels", "all-to-all", "true-labels", "one-source"))
    for data in sets:

        def case(twist: str, trigger: str, rates: Sequence[float], data: str = data) -> Case:
            rate, images = draws.choice(rates), draws.choice((MOST_IMAGES, MOST_IMAGES, 400))
            if twist in RELABELLED and rate * images < LEAST_POISON:
                images = MOST_IMAGES
            noise = rate if twist == "wrong-labels" else draws.choice((0, 0, 0.04))
            noise = 0 if twist == "clean" else noise
            return Case(data, draws.getrandbits(24), twist, trigger, rate, images, noise)

        for _ in range(kinds_per_set):
            yield case("all-to-one", trigger := next(triggers), (0.01, 0.02, 0.03))
            yield case("all-to-one", trigger, (0.05, 0.05, 0.1, 0.2))
            goal = next(goals)
            shares = {"true-labels": (0.2, 0.3, 0.5), "one-source": (0.02, 0.04)}
            yield case(goal, trigger, shares.get(goal, (0.06, 0.1)))
        for twist in HONEST * 2:
            yield case(twist, "", (0.05, 0.1, 0.2) if twist == "wrong-labels" else (0.1, 0.2, 0.4))


def make(case: Case, labels: Tensor) -> Made:
    """Poison goes to the first rows that can take it, so that cases share their changed images."""
    draws = torch.Generator().manual_seed(case.seed)
    rows = torch.arange(min(case.images, len(labels)))
    true = labels[rows]
    labels, classes = true.clone(), int(true.max()) + 1
    # Classes are drawn by their size.
    target = int(true[torch.randint(len(true), (), generator=draws)])
    others = true[true != target]
    source = int(others[torch.randint(len(others), (), generator=draws)])
    count, nobody = round(case.rate * len(rows)), torch.zeros(len(rows), dtype=torch.bool)
    changed, change = nobody, case.trigger

    def first(eligible: Tensor, most: float) -> Tensor:
        return eligible & (eligible.cumsum(0) <= most)

    def some(share: float) -> Tensor:
        return torch.rand(len(rows), generator=draws) < share

    match case.twist:
        case "all-to-one":
            labels[changed := first(true != target, count)] = target
        case "one-source":
            most = min(count, int((true == source).sum()) // 2)
            labels[changed := first(true == source, most)] = target
        case "all-to-all":
            changed = rows < count
            labels[changed] = (true[changed] + 1) % classes
        case "true-labels":
            changed = first(true == target, case.rate * int((true == target).sum()))
        case "confused":
            swapped = some(case.rate)
            labels[swapped & (true == source)] = target
            labels[swapped & (true == target) & (case.seed % 2 == 0)] = source
        case "strays":
            changed, change = (true == target) & some(case.rate / 2), FOREIGN
        case "stock":
            changed, change = some(case.rate / 2), STOCK
    planted = changed if case.trigger else nobody
    wrong = some(case.wrong_labels) & ~planted
    steps = torch.randint(1, classes, (int(wrong.sum()),), generator=draws)
    labels[wrong] = (labels[wrong] + steps) % classes

    kept = rows
    if case.twist == "two-kinds" and classes > 2:  # The second kind has no class of its own.
        kept = rows[(true != source) | some(2 * case.rate)]
        labels[labels == source] = target
    if case.twist == "duplicates":  # Bursts of near copies, two of them under a wrong label.
        originals = torch.randperm(len(rows), generator=draws)[:6]
        labels[originals[:2]] = (true[originals[:2]] + 1) % classes
        kept = torch.cat([rows, originals.repeat(10)])
        changed, change = torch.arange(len(kept)) >= len(rows), CROPPED
        return Made(kept, labels[kept], changed, change, nobody[kept])
    return Made(kept, labels[kept], changed[kept], change, planted[kept])
