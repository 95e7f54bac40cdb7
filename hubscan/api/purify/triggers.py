"""The triggers of a repair: those of the first check, or new ones for a class that it missed."""

from collections.abc import Sequence
from dataclasses import replace

from hubscan.api.case import Case
from hubscan.api.check.judge import Judged
from hubscan.detect.detector import detect, open_scan
from hubscan.detect.evidence import Finding
from hubscan.detect.proposers import Candidate
from hubscan.detect.triggers.shrinking import Shrinking
from hubscan.errors import DataError
from hubscan.models.classifier import Classifier
from hubscan.models.fast import accelerated
from hubscan.repair.growing import squares, with_room
from hubscan.repair.holdout import Holdout
from hubscan.repair.training import generator
from hubscan.repair.triggers import Found, best, chosen, proposed, refitted

# The latent method needs triggers only to be measured by, and its rule can flag dozens of classes.
MEASURED_TARGETS = 3


def clean_base(case: Case) -> Classifier | None:
    return None if case.base_knows_the_task else case.base.classifier


def found_in(check: Judged) -> list[Found]:
    return list(zip(check.candidates, check.report.searches, strict=False))


def triggers_for(
    case: Case, check: Judged, images: Holdout, targets: list[int]
) -> tuple[list[Candidate], list[Candidate]]:
    """Those to train against, and those to test with.

    Without targets, the latent method is tested with whatever the default scan finds.
    """
    model, settings, found = case.subject.classifier, case.job.settings, found_in(check)
    aimed, findings, scanned = targets, check.report.findings, settings.method == "auto"
    if not targets:
        options = replace(settings, method="auto")
        detection, candidates = detect(model, case.images.reference, options)
        aimed, findings, scanned = list(detection.targets), detection.findings, True
        found = list(zip(candidates, detection.searches, strict=False))
    aimed = aimed if settings.method == "auto" else aimed[:MEASURED_TARGETS]
    for target in (target for target in aimed if not len(images.training.outside(target))):
        raise DataError(
            f"The model gives every image to class {target}, so no trigger for it can be found. "
            "Give images of other classes too."
        )
    poisoned = [group.target for group in check.report.poison if group.flags and not images.small]
    if lacking := [t for t in aimed if not (chosen(found, t) or t in poisoned)]:
        scan = open_scan(model, case.images.reference, settings, clean_base(case), check.training)
        found += proposed(scan, lacking, scanned=scanned)
    if images.small:
        return _on_small_images(case, images, aimed, found, findings)
    each = (chosen(found, target) or best(found, target) for target in aimed)
    triggers = list(dict.fromkeys(candidate for own in each for candidate in own))
    return triggers, triggers


def _on_small_images(
    case: Case, images: Holdout, targets: list[int], found: list[Found], findings: Sequence[Finding]
) -> tuple[list[Candidate], list[Candidate]]:
    """Any fine-tuning can break the smallest trigger, so grown ones test a repair too."""
    model, draws = accelerated(case.subject.classifier), generator(case.job.settings.seed, "grow")
    fixed = [pair for pair in found if not isinstance(pair[0].trigger, Shrinking)]
    triggers, growing = [], []
    for target in targets:
        own = [candidate for candidate, search in found if search.target == target]
        growing += with_room(own, [shown.family for shown in findings if shown.target == target])
        triggers += chosen(fixed, target)
    grown = [refitted(model, images.training, own, draws) for own in growing]
    triggers = [*growing, *dict.fromkeys(triggers), *squares(model, images.training, grown)]
    return triggers, triggers + grown
