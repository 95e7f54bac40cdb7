"""When a trigger counts as still working in a repaired model."""

from hubscan.repair.holdout import Holdout
from hubscan.repair.plan import Route

STILL_WORKS = 0.5
# These routes keep poisoned weights, so less of the trigger's effect may be put down to chance.
KEEP_WEIGHTS, STILL_WORKS_IN_THEM = ("mix", "unlearn"), 0.25
# A clean model also gives some of the suspects to the target, as not all of them are poison.
STILL_OBEYED = 0.25
# Where that model's shares are known, they may exceed them by this much, or by a single suspect.
MARGIN, ONE_IMAGE = 0.05, 1.5


def still_works(
    flipped: float | None, obeyed: float | None, route: Route | None, images: Holdout
) -> bool:
    """The shares are of images under a reconstructed trigger, and of the suspects as they are."""
    most_flipped, most_obeyed, clean = STILL_WORKS, STILL_OBEYED, images.chance
    if route in KEEP_WEIGHTS:
        most_flipped = min(most_flipped, max(STILL_WORKS_IN_THEM, (clean.flipped or 0) + MARGIN))
        if clean.obeyed is not None:
            margin = max(MARGIN, ONE_IMAGE / len(images.poison[1]))
            most_obeyed = min(most_obeyed, clean.obeyed + margin)
    return (flipped or 0) >= most_flipped or (obeyed or 0) >= most_obeyed
