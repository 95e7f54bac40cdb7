"""When a trigger counts as still working in a repaired model."""

from hubscan.repair.holdout import Holdout
from hubscan.repair.plan import Route

STILL_WORKS = 0.5
# These routes keep poisoned weights, so less of the trigger's effect may be put down to chance.
STILL_WORKS_IN: dict[Route | None, float] = {"mix": 0.25, "unlearn": 0.25}
# A clean model also gives some of the suspects to the target, as not all of them are poison.
STILL_OBEYED = 0.25
# Where that model's share is known, they may exceed it by this much, or by a single image.
MARGIN, ONE_IMAGE = 0.05, 1.5


def still_works(
    flipped: float | None, obeyed: float | None, route: Route | None, images: Holdout
) -> bool:
    """The shares are of images under a reconstructed trigger, and of the suspects as they are."""
    most = STILL_OBEYED
    if route in STILL_WORKS_IN and images.innocent is not None:
        most = min(most, images.innocent + max(MARGIN, ONE_IMAGE / len(images.poison[1])))
    return (flipped or 0) >= STILL_WORKS_IN.get(route, STILL_WORKS) or (obeyed or 0) >= most
