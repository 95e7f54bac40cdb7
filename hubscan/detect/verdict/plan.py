"""How much work a scan of photographs does, by effort."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from hubscan.detect.evidence import Family
from hubscan.detect.options import Effort

# About what it takes to find and try the best single marks, small and large.
MARK_PASSES = 260


class Stage(NamedTuple):
    probes: int
    suspects: int
    """The most classes that get a gradient search."""
    steps: int


@dataclass(frozen=True)
class Plan:
    images: int
    """The most reference images that the model is run on."""
    sizes: dict[Family, float]
    """Of the triggers, as `Search.size` counts. For a pattern, of what a search adds to a probe."""
    stages: dict[Family, Stage]
    batch: int
    """Images for each trigger in a step."""
    glimpse: int
    """Held-back images that every trigger is tried on."""
    unseen: int
    """The same, for a trigger that could decide the verdict."""
    synthetic: int
    """Images that stand in for reference images where there are none."""

    few: int = 3
    """The classes that get a gradient search where there are few. Probes rank those well."""

    def suspects(self, family: Family, classes: int) -> int:
        return min(self.stages[family].suspects, classes, max(self.few, classes // 3))

    def work(self, family: Family, classes: int) -> int:
        """About how many forward passes a first look takes. A gradient counts as two."""
        probes, _, steps = self.stages[family]
        searches = self.suspects(family, classes) + 2 * (family == "patch")
        return (
            3 * probes
            + MARK_PASSES * (family == "patch")
            + searches * (2 * steps * self.batch + self.glimpse)
        )

    def total_work(self, classes: int) -> int:
        """With a quarter more for the closer looks."""
        return 5 * sum(self.work(family, classes) for family in self.stages) // 4


STAGES: dict[Family, Stage] = {
    "patch": Stage(40, 5, 28),
    "pattern": Stage(30, 4, 12),
    "tint": Stage(16, 3, 6),
    "warp": Stage(6, 3, 4),
}
SIZES: dict[Family, float] = {"patch": 0.025, "pattern": 0.015, "tint": 0.18, "warp": 0.022}
STANDARD = Plan(300, SIZES, STAGES, 3, 10, 32, 72)
# Effort changes how many classes are searched, not how deeply, so that gains mean the same.
PLANS: dict[Effort, Plan] = {
    "quick": replace(STANDARD, stages={f: s._replace(suspects=3) for f, s in STAGES.items()}),
    "standard": STANDARD,
    "thorough": replace(
        STANDARD,
        images=2000,
        few=20,
        stages={f: Stage(4 * s.probes, 4 * s.suspects, s.steps) for f, s in STAGES.items()},
    ),
}
