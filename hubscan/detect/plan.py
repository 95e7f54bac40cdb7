"""How much work a scan does, by effort and image size."""

from dataclasses import dataclass, replace

from hubscan.detect.evidence import Family
from hubscan.detect.options import Effort

LARGE_SIDE = 96


@dataclass(frozen=True)
class Plan:
    images: int
    """The most reference images that the model is run on."""
    screened: int
    """The most classes whose margin is climbed."""
    starts: int
    """Synthetic images for the climb, shared among those classes."""
    climb_steps: int
    suspects: int
    batch: int
    steps: dict[Family, int]
    unseen: int
    """Held-back images that each trigger is measured on."""
    synthetic: int
    """Images that stand in for reference images where there are none."""


SMALL = Plan(2000, 48, 32, 40, 6, 8, {"patch": 70, "pattern": 70, "warp": 30}, 128, 240)
LARGE = Plan(400, 12, 12, 20, 4, 4, {"patch": 60, "pattern": 50, "warp": 15}, 40, 72)


def is_large(shape: tuple[int, ...]) -> bool:
    return max(shape[1:]) > LARGE_SIDE


def plan_for(effort: Effort, shape: tuple[int, ...]) -> Plan:
    """`quick` searches fewer classes as deeply as `standard`, so that sizes mean the same."""
    plan = LARGE if is_large(shape) else SMALL
    if effort == "quick":
        return replace(plan, screened=plan.screened // 3, starts=plan.starts // 3, suspects=3)
    if effort == "thorough":
        return replace(SMALL, screened=4 * plan.screened, starts=8 * plan.starts, suspects=16)
    return plan
