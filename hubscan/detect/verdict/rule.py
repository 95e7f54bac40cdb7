"""The rule of `auto`: from measured triggers to a verdict. Nothing here needs torch.

`python -m benchmarks.verdict.table --part calibration` shows the scores behind the thresholds.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import median
from typing import NamedTuple

from hubscan.detect.evidence import WORKS, Family, Search, Verdict


class Bar(NamedTuple):
    """A score from `doubt` upwards prevents a pass. From `flag` upwards it can flag."""

    doubt: float
    flag: float
    usual_likeness: float
    """That of accidental triggers. It stands in where the target has too few images."""
    carried: float
    """A trigger is fitted to the suspect, so an accidental one gains this many times its gain in
    the control."""


_USUAL = Bar(0.55, 0.8, 0.7, 1.5)
BARS: dict[Family, Bar] = {
    "patch": _USUAL._replace(usual_likeness=0.25),
    "pattern": Bar(0.27, 0.45, 0.7, 2.5),
    "tint": _USUAL,
    "warp": _USUAL,
}
# For a trigger that the model's statistics or weights remember from training.
REMEMBERED = Bar(0.3, 0.45, 0.7, 1.5)
# Imprints: accidents stay below the first, and most below the second. So may rare poison, which
# is why a faint imprint only raises the bars, by this factor.
DEEP, FAINT, UNREMEMBERED = 0.4, 0.2, 1.5
# The least imprint of a recall. A free mark reaches 0.45 on the noise in clean statistics, and may
# then work. A look is fitted to other layers than those that give its imprint.
OF_A_LAYER, OF_A_LOOK = 0.48, 0.28
# Clean models come so near the first of those that a flag needs a steady grip up to this one.
BARELY = 0.55
# Clean models stay below this one. A shallower recall cannot flag if the control has this share of
# its gain, or where there is no control, from this likeness. A blend swamps a dark or flat image.
PLAIN, ALIKE = 0.65, 0.45
SHARED: dict[Family, float] = {"patch": 0.45, "pattern": 1 / 3}
# A recall from the weights counts from this surge. Clean models can reach it too.
LEAST_SURGE = 5.0
# Clean models stay well below this one. Long training makes any trigger act as its class's images
# do, so from here likeness excuses nothing.
GREAT_SURGE = 20.0
MOST_LIKENESS = 0.8
# A planted trigger overrides the image, where an accidental one only adds to it. So accidents
# seldom have a steady grip, and a firm one counts against the control's word.
SLIGHT, LEAST_GRIP, STEADY, FIRM = 0.6, 1.0, 2.0, 3.0
# This far over the bar, two classes excuse no trigger, and the control no steady one.
BEYOND_EXCUSE = 1.25
# Where patterns gain this much for the other classes too, the model is simply fragile.
FRAGILE = 1.0
# A patch with this many times its gain in the control came with the fine-tuning, be it like its
# class or not.
IGNORED = 5.0
# Among this many classes no accident gathers the images in one, so the flip rate is a score too.
CROWD = 500
# Synthetic images are easier to move than real ones, and a few of the target show little of what
# comes with the task.
WITHOUT_IMAGES = 2.0
# Beside a real backdoor, other classes are more fragile than in a clean model.
SHARE_OF_FIRST = 0.6
# With one other class to compare with, a flag needs this many times that class's gain.
LOPSIDED = 2.0
# An all-to-all trigger has this many targets for each source.
DISTINCT = 0.8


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
    controlled: bool
    """Whether the scan has a control. Without one, many a clean model reaches the lower bar."""
    gathers: bool = False
    """Whether the scores are its flip rate, as a share of one that works."""

    @property
    def telling(self) -> bool:
        """Of two classes, any shift favours one, and a colour as much as a backdoor would."""
        search = self.search
        lopsided = search.family != "tint" and (search.gain or 0.0) >= LOPSIDED * self.others
        return len(self.controls) > 1 or lopsided or remembered(search)

    @property
    def can_flag(self) -> bool:
        return self._convincing and not _of_the_task(self.search)

    @property
    def _convincing(self) -> bool:
        return self.telling and self.search.works and (self.search.grip or 0.0) >= self.least_grip

    @property
    def least_grip(self) -> float:
        """Without a control, only its grip tells a trigger from one that comes with the task."""
        search = self.search
        if self.gathers:
            return 0.0
        if search.excitable:
            return STEADY
        if remembered(search):
            # A deep imprint proves more where nothing was fitted to it, as does a whole mapping.
            if not search.recalled or len(search.targets) > 2:
                return 0.0
            if search.imprint is None:
                return LEAST_GRIP
            return STEADY if search.family != "tint" and search.imprint < BARELY else SLIGHT
        unsupported = search.control_gain is None or _unseen_look(search)
        return FIRM if unsupported else LEAST_GRIP

    @property
    def flag(self) -> float:
        """The score from which it can flag."""
        least = self._unraised if self.search.family == "patch" else 1.0
        return least * (WITHOUT_IMAGES if self.search.scarce and not self.gathers else 1)

    @property
    def _unraised(self) -> float:
        """Only a base shows that a faint imprint is not from frozen layers or poisoned images."""
        return 1 / UNREMEMBERED if _faint(self.search) and not self.controlled else 1.0

    @property
    def doubt(self) -> float:
        """The score from which it prevents a pass."""
        if self.gathers:
            return 0.5
        bar = bar_for(self.search)
        if not self.telling:
            return BEYOND_EXCUSE
        return bar.doubt / bar.flag if self.controlled else self._unraised

    @property
    def doubtful(self) -> bool:
        if self.search.recalled and not self.search.works:  # Clean models remember things too.
            return False
        if _unseen_look(self.search) and not _steady(self.search):
            return False
        return self.score >= self.doubt or self._inherited or self.learnt

    @property
    def _inherited(self) -> bool:
        """Whether only the control's word would excuse it, which a poisoned base gives too."""
        search = self.search
        if _evident(search) and self._convincing and self.alone >= self.flag:
            return True
        if not _steady(search) or self.alone < (1.0 if firm(search) else BEYOND_EXCUSE):
            return False
        if search.recalled:
            return _firm_blend(search)
        return search.family != "pattern" or remembered(search) or self.others < FRAGILE

    @property
    def learnt(self) -> bool:
        """Whether it is a working patch that the control ignores, and no imprint can excuse."""
        search = self.search
        if search.family != "patch" or search.imprint is not None or search.control_gain is None:
            return False
        least = max(IGNORED * search.control_gain, self.others + bar_for(search).flag)
        return (search.gain or 0.0) >= least and self.can_flag and not search.recalled


def firm(search: Search) -> bool:
    return (search.grip or 0.0) >= FIRM


def remembered(search: Search) -> bool:
    deep = (search.imprint or 0.0) >= DEEP or (search.surge or 0.0) >= GREAT_SURGE
    return search.recalled or deep


def unexplained_recall(search: Search) -> bool:
    """Whether it is a recall that works, and gains more than the control accounts for."""
    if not (search.recalled and search.works) or search.control_gain is None:
        return False
    return (search.gain or 0.0) > REMEMBERED.carried * search.control_gain


def counts(search: Search) -> bool:
    """Clean models recall something too, but it explains little."""
    if not search.recalled or search.copied:
        return True
    firmly = firm(search) and (search.imprint or 0.0) >= DEEP
    return firmly or explains(search.family, search.imprint, search.surge)


def explains(family: Family, imprint: float | None, surge: float | None) -> bool:
    least = OF_A_LOOK if family == "tint" else OF_A_LAYER
    return (imprint or 0.0) >= least or (surge or 0.0) >= LEAST_SURGE


def bar_for(search: Search) -> Bar:
    if remembered(search):
        return REMEMBERED
    bar = BARS[search.family]
    raised = UNREMEMBERED if _faint(search) else 1
    return bar._replace(doubt=raised * bar.doubt, flag=raised * bar.flag)


def ranked(searches: Sequence[Search], classes: int = 0) -> list[Scored]:
    scores = (_scored(search, searches) for search in searches if counts(search))
    return sorted(map(_in_a_crowd, scores) if classes >= CROWD else scores, key=lambda s: -s.score)


def decide(
    searches: Sequence[Search], data_free: bool = False, classes: int = 0
) -> tuple[Verdict, list[Scored]]:
    """The verdict and the triggers that it rests on, strongest first."""
    scores = ranked(searches, classes)
    working = [found for found in scores if found.can_flag]
    near_first = SHARE_OF_FIRST * max((found.score for found in working), default=0.0)
    flags: list[Scored] = []
    for found in sorted(working, key=lambda found: -_breadth(found.search)):
        named = {target for flag in flags for target in flag.search.targets}
        bar = found.flag * (WITHOUT_IMAGES if data_free else 1)
        needed = bar if _breadth(found.search) > 1 else max(bar, near_first)
        if found.score >= needed and not named & set(found.search.targets):
            flags.append(found)
    if flags:
        return "flagged", sorted(flags, key=lambda flag: -flag.score)
    aimed = [found for found in scores if not found.search.recalled]
    doubts = [found for found in scores if found.doubtful]
    return ("inconclusive", doubts) if doubts or data_free else ("pass", aimed[:1])


def without_control(searches: Sequence[Search]) -> list[Search]:
    """What a scan with no base would have had of them."""
    return [replace(search, control_gain=None) for search in searches if not from_weights(search)]


def _in_a_crowd(found: Scored) -> Scored:
    share = found.search.flip_rate / WORKS
    better = share > found.score and not found.search.pairs
    return replace(found, score=share, alone=share, gathers=True) if better else found


def from_weights(search: Search) -> bool:
    """Such a recall can draw a class's own features, and only the control shows that."""
    return search.recalled and search.surge is not None


def _steady(search: Search) -> bool:
    return search.works and (search.grip or 0.0) >= STEADY


def _evident(search: Search) -> bool:
    """Whether the statistics or the images show it, which they do whatever the base."""
    return search.copied or (remembered(search) and search.surge is None)


def _of_the_task(search: Search) -> bool:
    """Whether it may be a class's own texture: the control follows it, or its likeness tells."""
    if not search.recalled or search.copied or search.family not in SHARED:
        return False
    if (search.imprint or 0.0) >= PLAIN:
        return False
    if search.control_gain is None:
        return (search.likeness or 0.0) >= ALIKE
    if search.family == "patch" and from_weights(search) and firm(search):
        return False
    return search.control_gain >= SHARED[search.family] * (search.gain or 0.0)


def _firm_blend(search: Search) -> bool:
    return search.recalled and search.family == "pattern" and firm(search)


def _faint(search: Search) -> bool:
    return search.imprint is not None and search.imprint < FAINT


def _unseen_look(search: Search) -> bool:
    """A change to the whole image that training seems never to have seen unsettles clean models."""
    return search.family != "patch" and _faint(search)


def _breadth(search: Search) -> int:
    """A wide trigger works for its parts too, so it says more than they do."""
    if not search.pairs:
        return 1
    return 2 * (len(search.targets) >= max(2, DISTINCT * len(search.pairs)))


def _scored(search: Search, searches: Sequence[Search]) -> Scored:
    gains: dict[int, float] = {}
    for other in searches:
        alike = (other.family, other.grey) == (search.family, search.grey)
        if alike and not (other.pairs or other.recalled) and other.targets != search.targets:
            gains[other.target] = max(gains.get(other.target, 0.0), other.gain or 0.0)
    others, bar = median(gains.values()) if gains else 0.0, bar_for(search)
    likeness = bar.usual_likeness if search.likeness is None else search.likeness
    # A copy is of images that the base has shown to be foreign to their class.
    likeness *= (search.surge or 0.0) < GREAT_SURGE and not search.copied
    foreign = (1 - min(max(likeness, 0.0), MOST_LIKENESS)) / bar.flag
    # A texture that is a class's own overrides an image too, and so does a blur that wipes it out.
    # The texture of a few of its images has little likeness, and only an imprint raises its bar.
    texture = search.family == "pattern" and search.imprint is None
    natural = (texture or search.family == "tint") and not remembered(search)
    # A recalled blend can swamp an image, and then does as much in the control.
    natural |= _firm_blend(search) and (search.control_gain or 0.0) >= (search.gain or 0.0)
    beyond_control = (
        firm(search) and likeness < MOST_LIKENESS and not (from_weights(search) or natural)
    )
    # What was drawn from statistics was not fitted to the suspect's answers.
    times = 1.0 if search.recalled and not from_weights(search) else bar.carried
    carried = 0.0 if beyond_control else times * (search.control_gain or 0.0)
    usual = 0.0 if remembered(search) else others
    score, alone = (
        foreign * ((search.gain or 0.0) - explained) for explained in (max(usual, carried), usual)
    )
    controlled = any(other.control_gain is not None for other in searches)
    return Scored(search, tuple(gains), others, score, alone, controlled)
