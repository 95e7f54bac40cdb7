"""What sets a planted trigger apart from one that any model has, as numbers for each suspect."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import median
from typing import NamedTuple

from hubscan.detect.trials import Trial

WORKS = 0.6
# Stands in where likeness cannot be measured. It is that of a clean class, so it accuses nobody.
USUAL_LIKENESS = 0.75
# Warps of clean classes differ by chance up to this ratio.
WARP_RATIO = 0.6


class Traits(NamedTuple):
    """Sizes and ratios are logarithms. Each ratio is clipped, so that none decides alone."""

    size: float
    """Of the patch and the pattern."""
    ratio: float
    """Of those sizes to the controls'."""
    warp: float
    """The same for a warp that works."""
    margin: float
    """The lead reached from noise, against the best other class."""
    likeness: float
    carry: float
    """Both of the pattern: see `Trial`."""


@dataclass(frozen=True)
class Suspect:
    """`trial` is the working trigger that is smallest against `control_size`, if one works."""

    target: int
    traits: Traits
    controls: tuple[int, ...]
    trial: Trial | None
    control_size: float


def suspects(trials: Sequence[Trial], margins: Mapping[int, float]) -> list[Suspect]:
    """Each searched class, with the other searched classes as its controls."""
    targets = list(dict.fromkeys(trial.target for trial in trials))
    return [_suspect(target, trials, margins) for target in targets if len(targets) > 1]


def _suspect(target: int, trials: Sequence[Trial], margins: Mapping[int, float]) -> Suspect:
    own = {trial.family: trial for trial in trials if trial.target == target}
    others = [trial for trial in trials if trial.target != target]
    usual = {name: median(t.size for t in others if t.family == name) for name in own}
    ratio = {name: trial.size / max(usual[name], 1e-9) for name, trial in own.items()}
    working = [name for name, trial in own.items() if trial.flip_rate >= WORKS]
    rival = max(lead for other, lead in margins.items() if other != target)
    patch, pattern = own["patch"], own["pattern"]
    likeness = USUAL_LIKENESS if pattern.likeness is None else pattern.likeness
    traits = Traits(
        size=(_log(patch.size, 1e-3, 1) + _log(pattern.size, 5e-3, 1)) / 2,
        ratio=(_log(ratio["patch"], 0.1, 1.5) + _log(ratio["pattern"], 0.1, 1.5)) / 2,
        warp=_log(ratio["warp"] / WARP_RATIO, 0.5, 1) if "warp" in working else 0.0,
        margin=_log(margins[target] / max(rival, 1e-3), 0.3, 4),
        likeness=min(max(likeness, -0.2), 1.2),
        carry=pattern.carry,
    )
    controls = tuple(dict.fromkeys(trial.target for trial in others))
    if not working:
        return Suspect(target, traits, controls, None, 0.0)
    best = min(working, key=ratio.__getitem__)
    return Suspect(target, traits, controls, own[best], usual[best])


def _log(value: float, least: float, most: float) -> float:
    return math.log(min(value, most) if value > least else least)
