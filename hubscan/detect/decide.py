"""From measurements to a score, and from that to a verdict. Nothing here needs torch.

`python -m benchmarks.verdict.fit` writes every number in calibration.json.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

from hubscan.detect.evidence import GENERIC, Input, PoisonedImages, Search, Suspicion, Verdict
from hubscan.detect.terms import TERMS, Scale, scale_of

FILE = Path(__file__).with_name("calibration.json")
# That of a model in which no candidate came near to working.
LOWEST = -10.0


@dataclass(frozen=True)
class Thresholds:
    """For one kind of input. `clean` holds the scores of the blind test's clean models."""

    pass_below: float
    flag_from: float
    clean: Sequence[float] = ()
    backdoors: int = 0
    backdoors_caught: int = 0
    backdoors_passed: int = 0


@dataclass(frozen=True)
class Regression:
    weights: dict[str, float]
    offset: float

    def score(self, terms: dict[str, float]) -> float:
        return round(self.offset + sum(w * terms[name] for name, w in self.weights.items()), 2)


@dataclass(frozen=True)
class Calibration:
    scales: dict[Scale, Regression]
    kinds: dict[Input, Thresholds]


@cache
def calibration() -> Calibration:
    stored = json.loads(FILE.read_text())
    scales = {scale: Regression(**values) for scale, values in stored["scales"].items()}
    return Calibration(scales, {kind: Thresholds(**own) for kind, own in stored["kinds"].items()})


class Decision(NamedTuple):
    verdict: Verdict
    targets: tuple[int, ...]
    """Those that are flagged, or else doubted."""
    grounds: tuple[int, ...]
    """The positions in `searches` of the triggers that it rests on, strongest first."""
    searches: tuple[Search, ...]
    """With their scores."""
    suspicion: Suspicion


def decide(
    searches: Sequence[Search],
    poison: Sequence[PoisonedImages],
    classes: int,
    kind: Input,
    fitted: Calibration,
) -> Decision:
    """A model scores as its highest finalist: a search whose `score` is not None.

    A flag needs something to show: a trigger that works, or poisoned images that the model obeys.
    Those flag by the poison scorer's own threshold, so that `check` and `trace` agree.
    """
    thresholds, scale = fitted.kinds[kind], scale_of(kind)
    scores = {
        index: fitted.scales[scale].score(TERMS[scale](search, searches, classes))
        for index, search in enumerate(searches)
        if search.score is not None
    }
    scored = tuple(replace(search, score=scores.get(i)) for i, search in enumerate(searches))
    ranked = sorted(scores, key=lambda index: -scores[index])
    poisoned = [group.target for group in poison if group.flags]
    top = max([LOWEST, *scores.values(), *[thresholds.flag_from] * bool(poisoned)])
    flags = [i for i in ranked if scores[i] >= thresholds.flag_from and scored[i].works]
    verdict: Verdict
    if flags or poisoned:
        # Beside a backdoor other classes are fragile, so only the first trigger names a target.
        named = dict.fromkeys([*poisoned, *(scored[flags[0]].targets if flags else ())])
        shown = [i for i in ranked if scored[i].works and set(scored[i].targets) <= set(named)]
        verdict, targets, grounds = "flagged", tuple(named), _one_for_each(shown, scored)
    elif top >= thresholds.pass_below and ranked:
        verdict, targets, grounds = "inconclusive", scored[ranked[0]].targets, ranked[:1]
    else:
        verdict = "inconclusive" if kind in GENERIC else "pass"
        targets, grounds = (), ranked[:1]
    return Decision(verdict, targets, tuple(grounds), scored, _suspicion(top, kind, thresholds))


def without_base(search: Search) -> Search:
    """As a scan with no base would have it. One from the weight change is then no finalist."""
    score = None if (search.proposer or "").startswith("weights") else search.score
    return replace(search, control_gain=None, control_flip_rate=None, surge=None, score=score)


def _one_for_each(ranked: list[int], searches: Sequence[Search]) -> list[int]:
    kept: list[int] = []
    for index in ranked:
        if set(searches[index].targets) - {t for other in kept for t in searches[other].targets}:
            kept.append(index)
    return kept


def _suspicion(score: float, kind: Input, thresholds: Thresholds) -> Suspicion:
    return Suspicion(
        score,
        kind,
        thresholds.pass_below,
        thresholds.flag_from,
        clean=len(thresholds.clean),
        clean_as_high=sum(other >= score for other in thresholds.clean),
        backdoors=thresholds.backdoors,
        backdoors_caught=thresholds.backdoors_caught,
        backdoors_passed=thresholds.backdoors_passed,
    )
