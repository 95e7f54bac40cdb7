"""What detection found, as plain values. Reports store these, so nothing here needs torch."""

from dataclasses import dataclass
from typing import Literal

Verdict = Literal["pass", "flagged", "inconclusive"]
Family = Literal["patch", "pattern", "tint", "warp"]
# A trigger works if it sends this share of the unseen images to its target.
WORKS = 0.6


@dataclass(frozen=True)
class ClassScore:
    """The latent statistic of one class. None where no shift can make the class win."""

    index: int
    label: str
    shift_norm: float | None
    z: float | None


@dataclass(frozen=True)
class Search:
    """One trigger that a search ended with, as measured on images that the search never saw.

    `size` is the share of the image covered (patch), the root mean square change of a pixel on
    a scale of 0 to 1 (pattern, and a tint that is an effect or a fitted look), of a colour filter's
    settings (tint), or of a pixel's position as a share of the image's side (warp). `flip_rate` is
    the share of the images that it sends to `target`.
    They are of all other classes, unless `pairs` lists source classes, each with its own target.

    `gain` is how far it moves them towards the target, in units of the model's usual lead, and
    `control_gain` the same in the control. `likeness` is the cosine between its effect on the
    features and the way to the target's own images. `grip` is the target's mean lead under the
    trigger, in standard deviations over the images. `imprint` is the cosine between its effect and
    what the model's BatchNorm statistics hold beyond the reference images. `surge` is how many
    times more strongly than those images it excites what the fine-tuning changed in the
    weights. Each is null where it was not measured. A `recalled` trigger was fitted for its imprint
    or its surge, and not to any class. One with neither was fitted to reference images that look
    poisoned. A `scarce` target has too few reference images to show what is natural for it.
    An `excitable` surge is of convolutions, where clean models reach any value.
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

    @property
    def targets(self) -> tuple[int, ...]:
        return tuple(dict.fromkeys(target for _, target in self.pairs)) or (self.target,)

    @property
    def copied(self) -> bool:
        return self.recalled and self.imprint is None and self.surge is None

    @property
    def works(self) -> bool:
        return self.converged and self.flip_rate >= WORKS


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


@dataclass(frozen=True)
class Budget:
    """What the trigger search covered. `image_steps` counts gradients of single images.

    A first stage scores `classes_screened`, and a trigger search aims at `classes_searched`.
    """

    effort: str
    families: tuple[Family, ...]
    classes_screened: int
    classes_searched: int
    image_steps: int
    probes: int = 0
    control_agreement: float | None = None


@dataclass(frozen=True)
class Detection:
    """A verdict with its evidence.

    `reasons` say, in whole sentences, why the verdict is what it is and what would help. The
    latent method runs no search, so it has no budget, searches or findings. Without reference
    images `data_free` is true and the evidence comes from synthetic images. `doubted` are the
    classes that an inconclusive scan of photographs points to.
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
