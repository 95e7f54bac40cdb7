"""How much work a scan does, by effort and image size."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from hubscan.detect.evidence import Family
from hubscan.detect.options import Effort

LARGE_SIDE = 96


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

    def work(self, family: Family, classes: int) -> int:
        """About how many forward passes a first look takes. A gradient counts as two."""
        probes, suspects, steps = self.stages[family]
        searches = min(suspects, classes) + 2 * (family == "patch")
        return 3 * probes + searches * (2 * steps * self.batch + self.glimpse)

    def total_work(self, classes: int) -> int:
        """With a quarter more for the closer looks."""
        return 5 * sum(self.work(family, classes) for family in self.stages) // 4


STAGES: dict[Family, Stage] = {
    "patch": Stage(40, 8, 28),
    "pattern": Stage(30, 4, 12),
    "tint": Stage(16, 3, 6),
    "warp": Stage(6, 3, 4),
}
SIZES: dict[Family, float] = {"patch": 0.025, "pattern": 0.015, "tint": 0.18, "warp": 0.022}
LARGE = Plan(300, SIZES, STAGES, 3, 10, 32, 72)
# Models of small images give way to less. They cost little, so their searches are longer.
SMALL = Plan(
    1000,
    SIZES | {"patch": 0.008, "pattern": 0.01, "tint": 0.1},
    {family: Stage(2 * s.probes, s.suspects, 3 * s.steps // 2) for family, s in STAGES.items()},
    *(6, 32, 96, 240),
)


def is_large(shape: tuple[int, ...]) -> bool:
    return max(shape[1:]) > LARGE_SIDE


def plan_for(effort: Effort, shape: tuple[int, ...]) -> Plan:
    """Effort changes how many classes are searched, not how deeply, so that gains mean the same."""
    plan = LARGE if is_large(shape) else SMALL
    if effort == "quick":
        return replace(plan, stages={f: s._replace(suspects=3) for f, s in plan.stages.items()})
    if effort == "thorough":
        wider = {f: Stage(4 * s.probes, 4 * s.suspects, s.steps) for f, s in plan.stages.items()}
        return replace(plan, images=2000, stages=wider)
    return plan
