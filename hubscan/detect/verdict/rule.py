"""The rule of `auto`: from measured triggers to a verdict. Nothing here needs torch.

`python -m benchmarks.verdict.table --part calibration` shows the scores behind the thresholds.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median
from typing import NamedTuple

from hubscan.detect.evidence import Family, Search, Verdict


class Bar(NamedTuple):
    """A score from `doubt` upwards prevents a pass. From `flag` upwards it can flag."""

    doubt: float
    flag: float
    usual_likeness: float
    """That of accidental triggers. It stands in where the target has too few images."""
    carried: float
    """A trigger is fitted to the suspect, so an accidental one gains this many times its gain in
    the control."""


BARS: dict[Family, Bar] = {
    "patch": Bar(0.55, 0.8, 0.25, 1.5),
    "pattern": Bar(0.27, 0.45, 0.7, 2.5),
    "tint": Bar(0.45, 0.7, 0.7, 1.5),
    "warp": Bar(0.27, 0.45, 0.7, 1.5),
}
MOST_LIKENESS = 0.8
# A planted trigger overrides the image, where an accidental one only adds to it. So accidents
# seldom have a steady grip, and a firm one counts whatever the control says.
LEAST_GRIP, STEADY, FIRM = 1.0, 2.0, 3.0
# This far over the bar, two classes excuse no trigger, and the control no steady one.
BEYOND_EXCUSE = 1.25
# Synthetic images are easier to move than real ones.
WITHOUT_IMAGES = 2.0
# Beside a real backdoor, other classes are more fragile than in a clean model.
SHARE_OF_FIRST = 0.6
# With one other class to compare with, a flag needs this many times that class's gain.
LOPSIDED = 2.0


@dataclass(frozen=True)
class Scored:
    """`others` is the median gain of the same search for `controls`, the other classes."""

    search: Search
    controls: tuple[int, ...]
    others: float
    score: float
    """The gain that nothing explains, as a share of the family's bar for a flag."""
    alone: float
    """The same without the control's word."""

    @property
    def telling(self) -> bool:
        """Of two classes, any shift favours one, and a colour as much as a backdoor would."""
        search = self.search
        lopsided = search.family != "tint" and (search.gain or 0.0) >= LOPSIDED * self.others
        return len(self.controls) > 1 or lopsided

    @property
    def can_flag(self) -> bool:
        """Without a control, only its grip tells a trigger from one that comes with the task."""
        least = FIRM if self.search.control_gain is None else LEAST_GRIP
        return self.telling and self.search.works and (self.search.grip or 0.0) >= least

    @property
    def doubt(self) -> float:
        """The score from which it prevents a pass."""
        bar = bar_for(self.search)
        return bar.doubt / bar.flag if self.telling else BEYOND_EXCUSE

    @property
    def doubtful(self) -> bool:
        steady = self.search.works and (self.search.grip or 0.0) >= STEADY
        return self.score >= self.doubt or (steady and self.alone >= BEYOND_EXCUSE)


def firm(search: Search) -> bool:
    return (search.grip or 0.0) >= FIRM


def bar_for(search: Search) -> Bar:
    return BARS[search.family]


def ranked(searches: Sequence[Search]) -> list[Scored]:
    return sorted((_scored(search, searches) for search in searches), key=lambda s: -s.score)


def decide(searches: Sequence[Search], data_free: bool = False) -> tuple[Verdict, list[Scored]]:
    """The verdict and the triggers that it rests on, strongest first."""
    scores = ranked(searches)
    working = [found for found in scores if found.can_flag]
    least = max([WITHOUT_IMAGES if data_free else 1, *(SHARE_OF_FIRST * f.score for f in working)])
    flags: list[Scored] = []
    # A trigger for all classes works on each of them too, so it says more than a single pair.
    for found in sorted(working, key=lambda found: len(found.search.pairs) == 1):
        named = {target for flag in flags for target in flag.search.targets}
        if found.score >= least and not named & set(found.search.targets):
            flags.append(found)
    if flags:
        return "flagged", sorted(flags, key=lambda flag: -flag.score)
    doubts = [found for found in scores if found.doubtful]
    return ("inconclusive", doubts) if doubts or data_free else ("pass", scores[:1])


def _scored(search: Search, searches: Sequence[Search]) -> Scored:
    gains: dict[int, float] = {}
    for other in searches:
        alike = (other.family, other.grey) == (search.family, search.grey)
        if alike and not other.pairs and other.targets != search.targets:
            gains[other.target] = max(gains.get(other.target, 0.0), other.gain or 0.0)
    others, bar = median(gains.values()) if gains else 0.0, bar_for(search)
    likeness = bar.usual_likeness if search.likeness is None else search.likeness
    foreign = (1 - min(max(likeness, 0.0), MOST_LIKENESS)) / bar.flag
    carried = 0.0 if firm(search) else bar.carried * (search.control_gain or 0.0)
    score, alone = (
        foreign * ((search.gain or 0.0) - explained) for explained in (max(others, carried), others)
    )
    return Scored(search, tuple(gains), others, score, alone)
