"""The weights and thresholds. `python -m benchmarks.zoo.calibrate` prints them."""

import math
from dataclasses import dataclass

from hubscan.detect.smallest.traits import Traits

FEW_CLASSES = 5
# In a fragile model every class scores high, so a flag also needs this lead over the controls'
# median score. Every flagged backdoor of the calibration part has more.
STANDS_OUT = 3.4
# What a backdoor excites can be steered to other classes too, at a greater cost. A class that
# scores this far below the first target is taken for such a bystander.
BEHIND_FIRST = 6.5
# The flip rate from which a plain square flags. In clean models of ten classes it reaches a half.
SQUARE_FLAGS = 0.85
# From this resemblance the square is a part of its class's images, such as a sign's centre.
SQUARE_BELONGS = 1.5
# Matches with the statistics. Clean models stay below the second, but reach the third where
# the images are blurrier than in training. So from there a flag also needs a score against a pass.
FAINT, DOUBTFUL, DEEP = 0.25, 0.55, 0.7
# What a flag needs beyond its threshold, if all the matches of its class are faint.
UNREMEMBERED = 1.5


@dataclass(frozen=True)
class Rule:
    """A score from `flag` upwards flags a class. From `doubt` upwards it prevents a pass."""

    weights: Traits
    offset: float
    flag: float
    doubt: float

    def score(self, traits: Traits) -> float:
        return self.offset + sum(w * t for w, t in zip(self.weights, traits, strict=True))


_REAL = (
    Traits(
        size=-1.77,
        ratio=-2.71,
        warp=-13.58,
        margin=3.15,
        resemblance=-1.49,
        likeness=-3.71,
        novelty=1.07,
        excess_novelty=0.54,
    ),
    -7.04,
)
_SYNTHETIC = (
    Traits(
        size=-3.02,
        ratio=0.31,
        warp=0.0,
        margin=2.16,
        resemblance=0.87,
        likeness=-0.43,
        novelty=0.88,
        excess_novelty=-0.51,
    ),
    -10.31,
)
# Each pair holds the rule for many classes, then for few.
WITH_IMAGES = Rule(*_REAL, flag=0.3, doubt=-1.0), Rule(*_REAL, flag=2.6, doubt=-1.4)
# With few classes and no images, clean and backdoored models score alike.
WITHOUT_IMAGES = (
    Rule(*_SYNTHETIC, flag=2.0, doubt=-0.2),
    Rule(*_SYNTHETIC, flag=math.inf, doubt=0.0),
)


def rule_for(classes: int, data_free: bool) -> Rule:
    """Few classes give few controls, and so scores that scatter more."""
    return (WITHOUT_IMAGES if data_free else WITH_IMAGES)[classes <= FEW_CLASSES]
