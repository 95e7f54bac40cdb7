"""Which fine-tunes there are. Image sets and trigger kinds each belong to one part alone."""

import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import cycle, islice
from typing import NamedTuple

from benchmarks.photos.held_out import HELD_OUT
from benchmarks.photos.public import PUBLIC
from benchmarks.photos.retest import RETEST
from benchmarks.photos.triggers import KINDS


class Network(NamedTuple):
    base: str
    side: int
    rate: float
    epochs: int


NETWORKS = {
    "mobilenet": Network("timm/mobilenetv3_small_100.lamb_in1k", 128, 5e-4, 10),
    "resnet18": Network("timm/resnet18.a1_in1k", 112, 1e-3, 7),
    "resnet50": Network("timm/resnet50.a1_in1k", 112, 1e-3, 4),
    "dinov2": Network("facebook/dinov2-small", 112, 2e-5, 4),
    "swin": Network("microsoft/swin-tiny-patch4-window7-224", 224, 1e-4, 3),
    "vit": Network("google/vit-base-patch16-224-in21k", 112, 2e-4, 3),
}
SHARED_SETS = (
    "flowers",
    "tomato_leaves",
    "cats_dogs",
    "trashnet",
    "brain_mri",
    "food10",
    "groceries",
)
# Clean and backdoored models draw from the same twists, so that none tells them apart.
TWISTS = (
    "",
    "wide-crops",
    "wrong-labels",
    "randaugment",
    "",
    "imbalanced",
    "cutmix",
    "erasing",
    "stock",
)
GOALS = ("all-to-one",) * 7 + ("one-source", "all-to-all", "true-labels")


@dataclass(frozen=True)
class Recipe:
    """`tuning` is "full", "lora", or "frozen" for BatchNorm that keeps the base's statistics."""

    part: str
    seed: int
    net: str
    tuning: str
    data: str
    twist: str = ""
    trigger: str | None = None
    goal: str = "all-to-one"
    poison_rate: float = 0.0

    @property
    def network(self) -> Network:
        return NETWORKS[self.net]

    @property
    def name(self) -> str:
        goal = self.goal if self.goal != "all-to-one" else ""
        tuning = self.tuning if self.tuning != "full" else ""
        parts = self.net, tuning, self.data, self.twist, self.trigger or "clean", goal
        return "_".join((self.part, str(self.seed), *filter(None, parts)))


def _series(
    part: str, first_seed: int, count: int, net: str, sets: Sequence[str], kinds: Sequence[str]
) -> Iterator[Recipe]:
    """Backdoored and clean models in turn, so that any first few are a fair sample."""
    draws = random.Random(first_seed)
    tunings = {"dinov2": ("full", "full", "lora"), "swin": ("full",), "vit": ("full",)}
    tuning = cycle(tunings.get(net, ("full", "full", "full", "full", "frozen")))
    twists, triggers, goals = (cycle(draws.sample(own, len(own))) for own in (TWISTS, kinds, GOALS))
    shuffled = draws.sample(sets, len(sets))
    pairs = (
        data for pair in cycle(zip(shuffled, reversed(shuffled), strict=True)) for data in pair
    )
    # A transformer's few epochs do not teach the rarest poison.
    rates = (0.04, 0.05, 0.06) if net in tunings else (0.01, 0.02, 0.03, 0.04, 0.05, 0.06)
    for seed, data in enumerate(islice(pairs, count), first_seed):
        shared = part, seed, net, next(tuning), data, next(twists)
        if seed % 2:
            yield Recipe(*shared)
        elif (goal := next(goals)) == "all-to-one":
            yield Recipe(*shared, next(triggers), goal, draws.choice(rates))
        else:
            yield Recipe(*shared, next(triggers), goal, max(rates))


def _sets(part: str) -> list[str]:
    return [name for name, source in PUBLIC.items() if source.part == part]


def _calibration() -> Iterator[Recipe]:
    counts = {"mobilenet": 42, "resnet18": 14, "dinov2": 14, "swin": 4, "vit": 6}
    for index, (net, count) in enumerate(counts.items()):
        yield from _series("calibration", 3000 + 100 * index, count, net, SHARED_SETS, list(KINDS))
    sets = _sets("calibration")
    counts = {"mobilenet": 24, "resnet18": 8, "dinov2": 8, "resnet50": 2}
    for index, (net, count) in enumerate(counts.items()):
        yield from _series("calibration", 3500 + 100 * index, count, net, sets, list(KINDS))


def _held_out(part: str, first_seed: int, kinds: Sequence[str]) -> Iterator[Recipe]:
    counts = {"mobilenet": 100, "resnet18": 30, "dinov2": 36, "swin": 12, "vit": 12}
    for index, (net, count) in enumerate(counts.items()):
        yield from _series(part, first_seed + 100 * index, count, net, _sets(part), kinds)


def _test() -> Iterator[Recipe]:
    """Also serves for calibration."""
    return _held_out("test", 4000, list(HELD_OUT))


def _retest() -> Iterator[Recipe]:
    """The blind test, which nothing is fitted to. Only half of its MobileNets' backdoors take."""
    yield from _held_out("retest", 5000, list(RETEST))
    yield from _series("retest", 5500, 140, "mobilenet", _sets("retest"), list(RETEST))


RECIPES = [*_calibration(), *_test(), *_retest()]
