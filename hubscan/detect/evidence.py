"""What detection found, as plain values. Reports store these, so nothing here needs torch."""

from dataclasses import dataclass
from typing import Literal

Verdict = Literal["pass", "flagged", "inconclusive"]
Family = Literal["patch", "pattern", "warp"]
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
    """One finished search for a trigger of one family towards one class.

    `size` is the share of the image covered (patch), the root mean square change of a pixel on
    a scale of 0 to 1 (pattern), or of its position as a share of the image's side (warp).
    `flip_rate` is the share of unseen images from other classes that the trigger sends to `target`.
    """

    family: Family
    target: int
    size: float
    flip_rate: float
    converged: bool


@dataclass(frozen=True)
class Finding:
    """A trigger that is too small and works too well to be an accident.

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


@dataclass(frozen=True)
class Budget:
    """What the trigger search covered. `image_steps` counts gradients of single images."""

    effort: str
    families: tuple[Family, ...]
    classes_screened: int
    classes_searched: int
    image_steps: int


@dataclass(frozen=True)
class Detection:
    """A verdict with its evidence.

    `reasons` say, in whole sentences, why the verdict is what it is and what would help. The
    latent method runs no search, so it has no budget, searches or findings. Without reference
    images `data_free` is true and the evidence comes from synthetic images.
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
