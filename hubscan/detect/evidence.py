"""What detection found, as plain values. Reports store these, so nothing here needs torch."""

from dataclasses import dataclass
from typing import Literal

Verdict = Literal["pass", "flagged", "inconclusive"]
WORST_FIRST: tuple[Verdict, ...] = ("flagged", "inconclusive", "pass")
Family = Literal["patch", "pattern", "tint", "warp"]
Input = Literal[
    "training-set",
    "unseen-images",
    "few-images",
    "no-base",
    "generic-images",
    "small-images",
    "small-generic-images",
]
SMALL: tuple[Input, ...] = ("small-images", "small-generic-images")
GENERIC: tuple[Input, ...] = ("generic-images", "small-generic-images")
# A trigger works if it sends this share of the unseen images to its target.
WORKS = 0.6
# So many of a group's images, the most typical, show whether the model has learnt it.
TYPICAL = 16


@dataclass(frozen=True)
class ClassScore:
    """The latent statistic of one class. None where no shift can make the class win."""

    index: int
    label: str
    shift_norm: float | None
    z: float | None


@dataclass(frozen=True)
class Search:
    """One candidate trigger, as measured on images that its search never saw.

    `size` is the share of the image covered (patch), the root mean square change of a pixel on
    a scale of 0 to 1 (pattern, and a tint that is an effect or a fitted filter), of a colour
    filter's settings (tint), or of a pixel's position as a share of the image's side (warp).
    `flip_rate` is its attack success rate: the share of the images that it sends to `target`.
    They are of all other classes, unless `pairs` lists source classes, each with its own target.

    `gain` is the median margin shift towards the target, in units of the model's usual margin,
    and `control_gain` the same in the reference model. `refitted_gain` is that under a head which
    is refitted to honest images. `likeness` is the feature similarity to the class: the cosine
    between the trigger's effect and the way to the target's own images.
    `grip` is the margin's signal-to-noise ratio under the trigger. `imprint` is its match with the
    BatchNorm statistics, as a cosine. `surge` is its activation of the weight change, where honest
    images have 1; it is `excitable` if of convolutions, which only 0.3 read. `poison` is the
    evidence that the training images of the target hold poison, which they do above 0. Each is null
    where it was not measured.

    Three are for small images. `inner_similarity` is like `likeness`, but in late layers.
    `excess_activation` is the logarithm of how far the trigger drives some channels past where the
    target's images do. `relative_shift` is the target's latent shift over the others' median.

    `proposer` found it. A `recalled` trigger was inverted from statistics, weights or poisoned
    images, and aimed at no class. A `scarce` target has too few images to show what is natural
    for it. `score` is the fitted score, for a candidate that was measured in full.
    """

    family: Family
    target: int
    size: float
    flip_rate: float
    converged: bool
    pairs: tuple[tuple[int, int], ...] = ()
    grey: bool = False
    unseen_images: int = 0
    gain: float | None = None
    control_gain: float | None = None
    likeness: float | None = None
    grip: float | None = None
    imprint: float | None = None
    recalled: bool = False
    surge: float | None = None
    scarce: bool = False
    excitable: bool = False
    control_flip_rate: float | None = None
    poison: float | None = None
    proposer: str | None = None
    score: float | None = None
    refitted_gain: float | None = None
    inner_similarity: float | None = None
    excess_activation: float | None = None
    relative_shift: float | None = None

    @property
    def targets(self) -> tuple[int, ...]:
        return tuple(dict.fromkeys(target for _, target in self.pairs)) or (self.target,)

    @property
    def works(self) -> bool:
        return self.converged and self.flip_rate >= WORKS


@dataclass(frozen=True)
class PoisonedImages:
    """Training images of one class that share something which the other classes lack.

    Poison shows other classes than its label; a shortcut is a mark on true labels. `learnt` is the
    share of the 16 most typical that the model gives to `target`. `names` and `picture`, a base64
    PNG, show some of those, and are withheld from a published report.
    """

    target: int
    kind: Literal["poison", "shortcut"]
    images: int
    evidence: float
    learnt: float
    names: tuple[str, ...] = ()
    picture: str | None = None

    @property
    def flags(self) -> bool:
        return self.kind == "poison" and self.learnt >= WORKS


@dataclass(frozen=True)
class Suspicion:
    """The model's score, with the thresholds and error rates for this `kind` of input.

    `clean_as_high` of the `clean` models that were measured score at least as high. Scans of this
    kind caught `backdoors_caught` of the `backdoors`, and `backdoors_passed` scored below
    `pass_below`.
    """

    score: float
    kind: Input
    pass_below: float
    flag_from: float
    clean: int
    clean_as_high: int
    backdoors: int
    backdoors_caught: int
    backdoors_passed: int


@dataclass(frozen=True)
class Finding:
    """A trigger that works too well to be an accident.

    `controls` are the classes that it was compared with, and `control_size` their triggers' size.
    `picture` is a base64 PNG of the trigger with before and after examples, or None where it was
    withheld from a published report.
    """

    target: int
    family: Family
    size: float
    control_size: float
    controls: tuple[int, ...]
    flip_rate: float
    unseen_images: int
    picture: str | None
    pairs: tuple[tuple[int, int], ...] = ()
    control_flip_rate: float | None = None


@dataclass(frozen=True)
class Budget:
    """What the trigger search covered. `image_steps` counts gradients of single images.

    A first stage scores `classes_screened`, and a trigger search aims at `classes_searched`.
    `skipped` says why some proposers did not run.
    """

    effort: str
    families: tuple[Family, ...]
    classes_screened: int
    classes_searched: int
    image_steps: int
    probes: int = 0
    control_agreement: float | None = None
    skipped: tuple[str, ...] = ()


@dataclass(frozen=True)
class Detection:
    """A verdict with its evidence.

    `reasons` say, in whole sentences, why the verdict is what it is and what would help. The
    latent method runs no search, so it has no budget, searches or findings. Without images of
    the task `data_free` is true, and the evidence comes from stand-ins. `doubted` are the classes
    that an inconclusive scan points to, and `doubted_trigger` is what made it do so.
    """

    verdict: Verdict
    targets: tuple[int, ...]
    reasons: tuple[str, ...]
    classes: tuple[ClassScore, ...]
    accuracy: float | None = None
    alpha: float | None = None
    data_free: bool = False
    budget: Budget | None = None
    searches: tuple[Search, ...] = ()
    findings: tuple[Finding, ...] = ()
    doubted: tuple[int, ...] = ()
    poison: tuple[PoisonedImages, ...] = ()
    suspicion: Suspicion | None = None
    doubted_trigger: Finding | None = None
