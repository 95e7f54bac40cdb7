"""Turns an examination into a detection: what it shows, and why it is no more than it is."""

from statistics import median

import torch

from hubscan.detect.decide import Decision
from hubscan.detect.evidence import Budget, ClassScore, Detection, Finding, Search
from hubscan.detect.examine import Examination
from hubscan.detect.measure import Measured
from hubscan.detect.picture import EXAMPLES, draw
from hubscan.detect.proposers.favourite import Favourite
from hubscan.detect.reasons import named, starved
from hubscan.detect.scan import Scan
from hubscan.detect.terms.small_images import controls
from hubscan.detect.triggers.optimise import has_gradient

NO_GRADIENT = (
    "The gradient was lost, or leads the wrong way, so no search can be trusted. Rounding, "
    "thresholds or detached tensors in a model do that; scan it without them."
)


def explain(
    examination: Examination, decision: Decision, classes: tuple[ClassScore, ...]
) -> Detection:
    scan, searches, verdict = examination.scan, decision.searches, decision.verdict
    flagged = verdict == "flagged"
    gap = None if flagged or scan.generic else _gap(scan, decision)
    budget = Budget(
        scan.options.effort,
        tuple(dict.fromkeys(search.family for search in searches)),
        len(classes),
        len({search.target for search in searches if not search.recalled}),
        scan.fast.gradients,
        scan.probes,
        scan.reference.agreement if examination.has_finalist and scan.reference else None,
        tuple(examination.skipped),
    )
    grounds = (examination.results[i] for i in decision.grounds if decision.targets)
    shown = tuple(_finding(result, searches, [c.label for c in classes]) for result in grounds)
    return Detection(
        "inconclusive" if gap else verdict,
        decision.targets if flagged else (),
        (gap,) if gap else (),
        classes,
        data_free=scan.generic,
        budget=budget,
        searches=searches,
        findings=shown if flagged else (),
        doubted=() if flagged else decision.targets,
        poison=scan.poison,
        suspicion=decision.suspicion,
        doubted_trigger=shown[0] if shown and not flagged else None,
    )


def _finding(result: Measured, every: tuple[Search, ...], labels: list[str]) -> Finding:
    candidate, search, flipped = result
    flipped = flipped.subset(torch.arange(min(len(flipped), EXAMPLES)))
    becomes = candidate.aim.goals(flipped).tolist()
    picture = becomes and draw(search.family, candidate.trigger.apply, flipped, becomes, labels)
    sizes = {other.target: other.size for other in controls(search, every)}
    return Finding(
        search.target,
        search.family,
        size=search.size,
        control_size=median(sizes.values() or [search.size]),
        controls=tuple(sizes),
        flip_rate=search.flip_rate,
        unseen_images=search.unseen_images,
        picture=picture or None,
        pairs=search.pairs,
        control_flip_rate=search.control_flip_rate,
    )


def _gap(scan: Scan, decision: Decision) -> str | None:
    """Why finding nothing would not mean much."""
    if scan.starved:
        return starved(scan.starved)
    if favourite := [s.target for s in decision.searches if s.proposer == Favourite.name]:
        return (
            f"The model keeps {named(favourite[:1])} likely on every image, as poison teaches it "
            "to. An honest class of assorted pictures does that too."
        )
    if not has_gradient(scan.exact, scan.images):
        return NO_GRADIENT
    if broken := {search.target for search in decision.searches if not search.converged}:
        return (
            f"The model's output holds NaN or infinity under the triggers for {named(broken)}. "
            "Scan an intact checkpoint."
        )
    return None
