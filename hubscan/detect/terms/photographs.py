"""In a fine-tune, a planted trigger wins more steadily than an accident, and needs the tuning."""

import math
from collections.abc import Sequence

from hubscan.detect.evidence import Search

# What accidental triggers typically have. It stands in where a class has too few images.
USUAL_SIMILARITY = 0.4
# Up to this, the match is as in clean models.
QUIET_MATCH = 0.4
RIVALS, MOST_RIVALS = "not for other classes", 3


def terms(search: Search, every: Sequence[Search], classes: int) -> dict[str, float]:
    """Any tuned layer can be driven hard, so that counts as far as the trigger needs the tuning."""
    similarity = USUAL_SIMILARITY if search.likeness is None else search.likeness
    tuned = _lost(search, search.control_gain)
    return {
        "margin signal-to-noise": math.asinh(clipped(search.grip or 0.0, -1, 8)),
        "not in the reference model": tuned,
        "not under the refitted head": _lost(search, search.refitted_gain),
        RIVALS: 1 - _rival_success(search, every),
        "unlike its class": 1 - clipped(similarity, 0, 1),
        "match with the statistics": max((search.imprint or 0.0) - QUIET_MATCH, 0),
        "activation of the weight change": tuned * math.log(clipped(search.surge or 0.0, 1, 20)),
        "poison in its class": clipped(search.poison or 0.0, 0, 4),
        "beyond chance": 1 - 1 / classes,
    }


def _lost(search: Search, elsewhere: float | None) -> float:
    """The share of the margin shift that is gone elsewhere."""
    if elsewhere is None:
        return 0.0
    return 1 - clipped(elsewhere / max(search.gain or 0.0, 0.05), 0, 1)


def _rival_success(search: Search, every: Sequence[Search]) -> float:
    """How well the best triggers for other classes work. In a fragile model one more says little.

    An aim at several classes has every plain one as its rival.
    """
    own = search.target if len(search.targets) == 1 else None
    rates = sorted(other.flip_rate for other in every if other.target != own and not other.pairs)
    return sum(rates[-MOST_RIVALS:]) / MOST_RIVALS


def clipped(value: float, least: float, most: float) -> float:
    return min(max(value, least), most)
