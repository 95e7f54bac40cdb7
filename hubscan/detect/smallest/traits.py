"""What sets a planted trigger apart from one that any model has, as numbers for each suspect."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import median
from typing import NamedTuple

from hubscan.detect.evidence import WORKS
from hubscan.detect.smallest.trials import Trial

# These stand in for what cannot be measured. They are typical of clean classes, so accuse nobody.
USUAL_RESEMBLANCE, USUAL_LIKENESS, USUAL_NOVELTY = 0.9, 0.6, 0.7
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
    resemblance: float
    """Of the patch and the pattern: see `Trial`."""
    likeness: float
    """Of the pattern."""
    novelty: float
    """Of the patch."""
    excess_novelty: float
    """The same, less that of the controls."""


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
    resemblance = [_known(t.resemblance, USUAL_RESEMBLANCE, 0, 2) for t in (patch, pattern)]
    novelties = [t.novelty for t in others if t.family == "patch" and t.novelty is not None]
    compared = patch.novelty - median(novelties) if patch.novelty is not None and novelties else 0.0
    traits = Traits(
        size=(_log(patch.size, 1e-3, 1) + _log(pattern.size, 5e-3, 1)) / 2,
        ratio=(_log(ratio["patch"], 0.1, 1.5) + _log(ratio["pattern"], 0.1, 1.5)) / 2,
        warp=_log(ratio["warp"] / WARP_RATIO, 0.5, 1) if "warp" in working else 0.0,
        margin=_log(margins[target] / max(rival, 1e-3), 0.3, 4),
        resemblance=sum(resemblance) / 2,
        likeness=_known(pattern.likeness, USUAL_LIKENESS, -0.2, 1.2),
        novelty=_known(patch.novelty, USUAL_NOVELTY, -2, 2.5),
        excess_novelty=compared,
    )
    controls = tuple(dict.fromkeys(trial.target for trial in others))
    if not working:
        return Suspect(target, traits, controls, None, 0.0)
    best = min(working, key=ratio.__getitem__)
    return Suspect(target, traits, controls, own[best], usual[best])


def _known(value: float | None, usual: float, least: float, most: float) -> float:
    return usual if value is None else min(max(value, least), most)


def _log(value: float, least: float, most: float) -> float:
    return math.log(min(value, most) if value > least else least)
