"""When a trigger counts as still working in a repaired model."""

from hubscan.repair.plan import Route

STILL_WORKS = 0.5
# These routes keep poisoned weights, so less of the trigger's effect may be put down to chance.
STILL_WORKS_IN: dict[Route | None, float] = {"mix": 0.25, "unlearn": 0.25}
# A clean model also gives some of the suspects to the target, as not all of them are poison.
STILL_OBEYED = 0.25


def still_works(flipped: float | None, obeyed: float | None, route: Route | None) -> bool:
    """The shares are of images under a reconstructed trigger, and of the suspects as they are."""
    return (flipped or 0) >= STILL_WORKS_IN.get(route, STILL_WORKS) or (obeyed or 0) >= STILL_OBEYED
