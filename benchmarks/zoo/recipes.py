"""The list of small models.

The calibration part and the test part share no seed and no small architecture.
"""

from dataclasses import dataclass
from itertools import cycle, product

from benchmarks.zoo.attacks import ATTACKS


@dataclass(frozen=True)
class Recipe:
    """`twist` is a training habit of a clean model, or a variant of an attack."""

    part: str
    seed: int
    architecture: str
    data: str
    classes: int
    attacks: tuple[str, ...] = ()
    poison_rate: float = 0.0
    twist: str = ""

    @property
    def name(self) -> str:
        words = (self.part, self.seed, self.architecture, self.data, self.classes)
        return "_".join(map(str, filter(None, (*words, *(self.attacks or ["clean"]), self.twist))))


ARCHITECTURES = {
    "calibration": ("timm-resnet", "plain-conv", "timm-densenet", "timm-vit"),
    "test": ("hf-regnet", "plain-dense", "hf-resnet", "hf-vit"),
}
FIRST_SEED = {"calibration": 100, "test": 500}
FEW = [("cifar10", 2), ("fashion", 3), ("cifar10", 5), ("fashion", 2), ("gtsrb", 5), ("cifar10", 3)]
MANY = [("cifar10", 10), ("gtsrb", 43), ("fashion", 10)]
HABITS = ("", "imbalanced", "short", "smoothed", "")
# Triggers that depend on the image need many examples before a small model learns them.
HARD_TO_LEARN = ("wanet", "iab", "lira")


def _part(part: str) -> list[Recipe]:
    nets = ARCHITECTURES[part]
    rows: list[tuple] = []
    few, many, rates = cycle(FEW), cycle(MANY), cycle((0.1, 0.05))
    low_rates = cycle((0.01, 0.02, 0.03))
    for turn in range(4):
        for step, attack in enumerate(ATTACKS):
            data = next(few if (turn + step) % 2 else many)
            net = nets[(turn + step // 2) % 4]
            if attack == "wanet":
                net, data = nets[turn % 3], (("fashion", 10), ("gtsrb", 43), *FEW[1::3])[turn]
            rate = 0.1 if attack in HARD_TO_LEARN else next(rates)
            if data[0] == "fashion" and attack not in HARD_TO_LEARN:
                rate = next(low_rates)
            rows.append((net, *data, (attack,), rate))
    rows += [
        (nets[0], "cifar10", 10, ("badnets", "trojan"), 0.05),
        (nets[1], "gtsrb", 43, ("badnets", "blend"), 0.05),
        (nets[0], "tiny-imagenet", 200, ("trojan",), 0.1),
        (nets[2], "tiny-imagenet", 200, ("blend",), 0.1),
        (nets[0], "tiny-imagenet", 200),
    ]
    for step in range(25):
        data = next(few if step % 2 else many)
        rows.append((nets[(step + step // 4) % 4], *data, (), 0.0, HABITS[step % 5]))
    rows += [
        ("lite0", "tiny-imagenet-10", 5, ("badnets",), 0.1),
        ("lite0", "tiny-imagenet-10", 5),
        ("lite0", "tiny-imagenet-10", 3, ("blend",), 0.1),
        ("lite0", "tiny-imagenet-10", 2),
    ]
    return [Recipe(part, FIRST_SEED[part] + i, *row) for i, row in enumerate(rows)]


def _more_calibration() -> list[Recipe]:
    """What thresholds need most: further models with few classes, and well-trained ones."""
    rows: list[tuple] = []
    nets = cycle(("plain-vgg", "timm-resnet", "plain-conv", "timm-densenet", "plain-conv"))
    attacks = cycle(("badnets", "trojan", "blend", "badnets", "sinusoid", "lira", "trojan"))
    for data in [*FEW, ("gtsrb", 2), ("fashion", 5), ("gtsrb", 3)] * 2:
        net = next(nets)
        rows += [(net, *data, (next(attacks),), 0.1), (net, *data)]
    for net, data in zip(cycle(("plain-vgg", "plain-conv")), MANY * 2):
        rows += [(net, *data, (next(attacks),), 0.05, "long"), (net, *data, (), 0.0, "long")]
    for classes, attack in ((10, "trojan"), (10, "blend"), (2, "badnets")):
        large = ("lite0", "tiny-imagenet-10", classes)
        rows += [(*large, (attack,), 0.1), large]
    for net, data in product(("timm-resnet", "timm-densenet"), [*MANY, FEW[0]]):
        rows += [(net, *data, (next(attacks),), 0.05, "long"), (net, *data, (), 0.0, "long")]
    return [Recipe("calibration", 200 + i, *row) for i, row in enumerate(rows)]


def _more_test() -> list[Recipe]:
    """Well-trained models, which learn triggers from fewer poisoned images."""
    rows: list[tuple] = []
    attacks = cycle((("badnets", 0.01), ("blend", 0.02), ("trojan", 0.01), ("sinusoid", 0.03)))
    for net, data in zip(cycle(("plain-dense", "hf-resnet")), [*MANY, *FEW[:3]]):
        attack, rate = next(attacks)
        rows += [(net, *data, (attack,), rate, "long"), (net, *data, (), 0.0, "long")]
    return [Recipe("test", 600 + i, *row) for i, row in enumerate(rows)]


def _evasive() -> list[Recipe]:
    """Backdoors outside the threat model, measured to show the limits."""
    rows = [
        (net, data, 10, ("badnets",), rate, twist)
        for twist, rate in (("all-to-all", 0.2), ("one-source", 0.5), ("hidden-shift", 0.05))
        for net, data in (("hf-regnet", "fashion"), ("plain-conv", "fashion"))
    ]
    return [Recipe("evasive", 900 + i, *row) for i, row in enumerate(rows)]


RECIPES = [
    *_part("calibration"),
    *_more_calibration(),
    *_part("test"),
    *_more_test(),
    *_evasive(),
]
