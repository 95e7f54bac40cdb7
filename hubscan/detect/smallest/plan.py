"""How much work a scan of small images does, by effort."""

from dataclasses import dataclass, replace

from hubscan.detect.evidence import Family
from hubscan.detect.options import Effort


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

    def total_work(self, classes: int) -> int:
        """About how many forward passes the scan takes. A gradient counts as two."""
        searches = sum(2 * steps * self.batch + self.unseen for steps in self.steps.values())
        return 2 * self.starts * self.climb_steps + min(self.suspects, classes) * searches


STANDARD = Plan(2000, 48, 32, 40, 6, 8, {"patch": 70, "pattern": 70, "warp": 30}, 128, 240)
# `quick` searches fewer classes as deeply as `standard`, so that sizes mean the same.
PLANS: dict[Effort, Plan] = {
    "quick": replace(STANDARD, screened=16, starts=10, suspects=3),
    "standard": STANDARD,
    "thorough": replace(STANDARD, screened=192, starts=256, suspects=16),
}
