"""From the first check to what a repair needs: its images, the poison among them, the triggers."""

from collections.abc import Sequence
from dataclasses import replace

from hubscan.api.case import Case
from hubscan.api.check.judge import Judged
from hubscan.api.poison import open_backbone
from hubscan.data.reference import ReferenceSet
from hubscan.detect.detector import detect, open_scan
from hubscan.detect.evidence import Finding
from hubscan.detect.poison import Poison, find_poison
from hubscan.detect.proposers import Candidate
from hubscan.errors import DataError
from hubscan.models.classifier import Classifier
from hubscan.models.fast import accelerated
from hubscan.repair import smallest
from hubscan.repair.evaluation import evaluate
from hubscan.repair.holdout import Holdout
from hubscan.repair.routes import Backdoor
from hubscan.repair.training import generator
from hubscan.repair.triggers import Found, best, chosen, proposed, refitted

# The latent method needs triggers only to be measured by, and its rule can flag dozens of classes.
MEASURED_TARGETS = 3


def clean_base(case: Case) -> Classifier | None:
    return None if case.base_knows_the_task else case.base.classifier


def found_in(check: Judged) -> list[Found]:
    return list(zip(check.candidates, check.report.searches, strict=False))


def poison_among(case: Case, check: Judged, given: ReferenceSet, images: Holdout) -> Poison | None:
    """The check's, which is of the `given` images. A split of a poisoned set holds poison too."""
    if case.job.settings.method == "latent":
        return None
    known = check.training.poison if check.training and check.training.images is given else None
    if known and not (images.validated and known.groups):
        return known
    if (backbone := open_backbone(case.job, case.base)) is None:
        return None
    return find_poison(images.whole.source, images.answers, backbone, case.subject.classifier)


def backdoor_of(case: Case, check: Judged, images: Holdout, targets: list[int]) -> Backdoor:
    """Without targets, the latent method is measured by whatever the default scan finds."""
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
    if images.small:
        triggers, tests = _on_small_images(case, images, aimed, found, findings)
    else:
        poisoned = images.answers[images.poison_rows].tolist()
        if lacking := [t for t in aimed if not (chosen(found, t) or t in poisoned)]:
            given = case.images.reference, settings, clean_base(case), check.training
            found += proposed(open_scan(model, *given), lacking, scanned=scanned)
        each = (chosen(found, target) or best(found, target) for target in aimed)
        triggers = tests = list(dict.fromkeys(candidate for own in each for candidate in own))
    return Backdoor(targets, triggers, tests, evaluate(model, images, tests))


def _on_small_images(
    case: Case, images: Holdout, targets: list[int], found: list[Found], findings: Sequence[Finding]
) -> tuple[list[Candidate], list[Candidate]]:
    """Any fine-tuning can break the smallest trigger, so grown ones test a repair too."""
    model, triggers = accelerated(case.subject.classifier), []
    draws = generator(case.job.settings.seed, "triggers")
    for target in targets:
        own = [candidate for candidate, search in found if search.target == target]
        own = own or smallest.search(model, images.training, target, draws)
        flagged = [finding.family for finding in findings if finding.target == target]
        triggers += smallest.plausible(model, images.training, own, flagged, draws)
    growing = (own for own in triggers if isinstance(own.trigger, smallest.Growing))
    return triggers, triggers + [refitted(model, images.training, own, draws) for own in growing]
