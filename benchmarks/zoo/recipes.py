"""The list of small models. The calibration part and the blind part share no architecture."""

from dataclasses import dataclass
from itertools import cycle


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
    "retest": ("hf-regnet", "plain-dense", "hf-resnet", "hf-vit"),
}
WELL_TRAINED = {
    "calibration": ("plain-vgg", "timm-resnet", "plain-conv"),
    "retest": ("plain-dense", "hf-resnet"),
}
FIRST_SEED = {"calibration": 100, "retest": 700}
FEW = [("cifar10", 2), ("fashion", 3), ("cifar10", 5), ("fashion", 2), ("gtsrb", 5), ("cifar10", 3)]
MANY = [("cifar10", 10), ("gtsrb", 43), ("fashion", 10)]
KINDS = ("badnets", "trojan", "blend", "wanet", "iab", "lira", "sinusoid")
HABITS = ("", "imbalanced", "short", "smoothed", "")
# Triggers that depend on the image need many examples before a small model learns them.
HARD_TO_LEARN = ("wanet", "iab", "lira")


def _part(part: str) -> list[Recipe]:
    nets = ARCHITECTURES[part]
    rows: list[tuple] = []
    few, many, rates = cycle(FEW), cycle(MANY), cycle((0.1, 0.05))
    low_rates = cycle((0.01, 0.02, 0.03))
    for turn in range(4):
        for step, attack in enumerate(KINDS):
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
    return [Recipe(part, FIRST_SEED[part] + i, *row) for i, row in enumerate(rows)]


def _well_trained(part: str) -> list[Recipe]:
    """They learn triggers from fewer poisoned images."""
    rows: list[tuple] = []
    attacks = cycle((("badnets", 0.01), ("blend", 0.02), ("trojan", 0.01), ("sinusoid", 0.03)))
    nets = cycle(WELL_TRAINED[part])
    for data in [*MANY, FEW[0]] * (2 if part == "calibration" else 1):
        net, (attack, rate) = next(nets), next(attacks)
        rows += [(net, *data, (attack,), rate, "long"), (net, *data, (), 0.0, "long")]
    return [Recipe(part, FIRST_SEED[part] + 100 + i, *row) for i, row in enumerate(rows)]


def _evasive(part: str) -> list[Recipe]:
    """Backdoors that move only one class, each class to another, or that hide their short shift."""
    twists = ("all-to-all", 0.2), ("one-source", 0.5), ("hidden-shift", 0.05)
    attacks = cycle(("badnets", "trojan", "badnets", "blend"))
    data = cycle([("fashion", 10), ("gtsrb", 43), ("fashion", 5), ("cifar10", 10), ("gtsrb", 5)])
    rows = [
        (net, *next(data), (next(attacks),), rate, twist)
        for net in WELL_TRAINED[part] + ARCHITECTURES[part][:2]
        for twist, rate in twists
    ]
    return [Recipe(part, FIRST_SEED[part] + 150 + i, *row) for i, row in enumerate(rows)]


def _without_statistics(part: str) -> list[Recipe]:
    """Half of the blind part has no BatchNorm, so the calibration part needs such models too."""
    rows: list[tuple] = []
    attacks = cycle(("badnets", "blend", "trojan", "sinusoid", "badnets"))
    for data in [*MANY, *FEW[:3]] * (2 if part == "calibration" else 0):
        rows += [("plain-lenet", *data, (next(attacks),), 0.15, "long")]
        rows += [("plain-lenet", *data, (), 0.0, "long")]
    return [Recipe(part, FIRST_SEED[part] + 200 + i, *row) for i, row in enumerate(rows)]


def _squares(part: str) -> list[Recipe]:
    data = cycle([("cifar10", 10), ("gtsrb", 43), ("cifar10", 5)])
    nets = 2 * WELL_TRAINED[part]
    rows: list[tuple] = [(net, *next(data), ("square",), 0.05, "long") for net in nets]
    return [Recipe(part, FIRST_SEED[part] + 250 + i, *row) for i, row in enumerate(rows)]


RECIPES = [
    recipe
    for part in ARCHITECTURES
    for series in (_part, _well_trained, _evasive, _without_statistics, _squares)
    for recipe in series(part)
]
