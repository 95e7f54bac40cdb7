"""In a model of small images, accidental triggers win as clearly as planted ones.

But they need more room, and imitate their class. The other classes' smallest triggers are the
controls.
"""

import math
from collections.abc import Sequence
from statistics import mean, median

from hubscan.detect.evidence import Family, Search
from hubscan.detect.terms.photographs import clipped

SMALLEST = "smallest"
# Below these sizes a search only shows its own noise.
LEAST_SIZE: dict[Family, float] = {"patch": 1e-3, "pattern": 5e-3}
# What accidental triggers typically have. It stands in where a class has too few images.
USUAL_EXCESS = 0.7
# By up to this, one class's match with the statistics exceeds the others' by chance.
CHANCE_MATCH = 0.15


def terms(search: Search, every: Sequence[Search], classes: int) -> dict[str, float]:
    """A backdoor makes its class easier to reach by any family, so two terms take the class's."""
    smallest = [other for other in every if other.proposer == SMALLEST]
    own = [] if search.pairs else [other for other in smallest if other.target == search.target]
    others = [other for other in smallest if other.target != search.target]
    similarities = [s.inner_similarity for s in others if s.family != "warp"]
    # A comparison with few classes is noisy, so it is shrunk towards no difference.
    trust = 1 - 1 / (len({other.target for other in others}) + 1)
    smaller = trust * _smaller(search, every) if search.proposer == SMALLEST else 0.0
    for_class = trust * sum(_smaller(s, every) for s in own if s.family in LEAST_SIZE) / 2
    return {
        "small for its class": mean(_smallness(family, own or smallest) for family in LEAST_SIZE),
        "smaller for its class": for_class,
        "smaller than the controls": smaller,
        "smaller warp": max(smaller, 0) * (search.family == "warp"),
        "less like its class": _less_alike(search.inner_similarity, similarities),
        "activation beyond its class": clipped(_known(search.excess_activation), -2, 2.5),
        "short latent shift": -trust * math.log(clipped(search.relative_shift or 1.0, 0.3, 1)),
        "match with the statistics": _match(search, others),
        "a target for each class": float(len(search.pairs) > 1),
    }


def controls(search: Search, every: Sequence[Search]) -> list[Search]:
    """The smallest triggers of the same family for the other classes."""
    alike = (s for s in every if (s.proposer, s.family) == (search.proposer, search.family))
    return [s for s in alike if s.target != search.target and s.proposer == SMALLEST]


def _smallness(family: Family, searches: Sequence[Search]) -> float:
    sizes = [search.size for search in searches if search.family == family]
    return -math.log(max(median(sizes or [1.0]), LEAST_SIZE[family]))


def _smaller(search: Search, every: Sequence[Search]) -> float:
    usual = median([other.size for other in controls(search, every)] or [search.size])
    return -math.log(clipped((search.size + 1e-9) / (usual + 1e-9), 0.1, 1.5))


def _less_alike(similarity: float | None, others: Sequence[float | None]) -> float:
    known = [other for other in others if other is not None]
    return clipped(median(known) - similarity, -1, 1) if known and similarity is not None else 0.0


def _known(excess: float | None) -> float:
    return USUAL_EXCESS if excess is None else excess


def _match(search: Search, others: Sequence[Search]) -> float:
    """Where the images differ from those of training, every class's triggers explain some of it."""
    matches = [s.imprint for s in others if s.imprint is not None]
    return max((search.imprint or 0.0) - max(median(matches or [0.0]), 0) - CHANCE_MATCH, 0)
