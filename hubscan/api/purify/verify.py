"""Judges a repaired model as its users will get it: saved, loaded again, and with a new seed."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import torch

from hubscan.api.case import Case
from hubscan.api.check.judge import judged
from hubscan.api.purify.result import as_module
from hubscan.api.purify.triggers import found_in
from hubscan.api.subject import open_model
from hubscan.detect.proposers import Candidate
from hubscan.hub.weights import weight_files
from hubscan.models.classifier import Classifier
from hubscan.models.save import save
from hubscan.repair.evaluation import Evaluation, evaluate
from hubscan.repair.holdout import Holdout
from hubscan.repair.plan import Plan, Route
from hubscan.repair.routes import Attempt, Backdoor
from hubscan.repair.triggers import chosen
from hubscan.report.records import Purification, Stage
from hubscan.report.report import Report
from hubscan.report.wording import listed

HiddenPoison = Literal["avoided", "trained-on"] | None
"""What became of a training set in which the backdoor's poison was not found."""


@dataclass(frozen=True, eq=False)
class Verifier:
    """`case` holds the images of the last check."""

    case: Case
    plan: Plan
    before: Report
    images: Holdout
    backdoor: Backdoor
    hidden: HiddenPoison = None

    def report(self, attempt: Attempt, folder: Path, name: str) -> tuple[Report, list[Candidate]]:
        """With the triggers that its check points at. A live module is not saved in `folder`."""
        subject, settings = self.case.subject, self.case.job.settings
        settings = replace(settings, seed=(settings.seed + attempt.rounds) % 2**63)
        job = replace(self.case.job, settings=settings, revision=None)
        if subject.source:
            save(attempt.model, subject.source, folder)
        saved = open_model(folder if subject.source else as_module(attempt.model, subject), job)
        case = replace(self.case, job=job).about(replace(saved, name=name))
        # The sample of the new seed, which the report's command would draw.
        check = judged(case.redrawn() if case.images.data else case)
        report, found = check.report, attempt.evaluation
        if not _same_weights(saved.classifier, attempt.model):  # rounded to the stored precision
            parts = self.images, self.backdoor.tests, found.allowed, attempt.cross_validated
            found = evaluate(saved.classifier, *parts)
        record = self._record(attempt, found, report)
        notes = *report.notes, *self._notes(record, found)
        suspected = report.targets or report.doubted
        fresh = [own for target in suspected for own in chosen(found_in(check), target)]
        return replace(report, purification=record, notes=notes), fresh

    def _record(self, attempt: Attempt, found: Evaluation, after: Report) -> Purification:
        def stage(report: Report, own: Evaluation, accuracy: float) -> Stage:
            weights = report.model.weights
            return Stage(report.verdict, accuracy, own.trigger_success, weights, own.poison_success)

        tested = (self.backdoor.shown and self.hidden != "trained-on") or not found.removed
        backdoor = f"The result is still flagged. {self._remedy}" * (after.verdict == "flagged")
        backdoor = backdoor or self._trigger_failure(found, attempt.route)
        doubt = "The check of the result is inconclusive." * (after.verdict == "inconclusive")
        failure = " ".join(filter(None, (backdoor, doubt, self._accuracy_failure(found))))
        return Purification(
            method=self.plan.method,
            targets=tuple(self.backdoor.targets),
            rounds=attempt.rounds,
            succeeded=not failure,
            failure=failure or None,
            before=stage(self.before, self.backdoor.original, found.accuracies[0]),
            after=stage(after, found, found.accuracies[1]),
            held_back_images=found.images,
            accuracy_against=self.images.against,
            route=attempt.route,
            set_aside=self.images.set_aside,
            accuracy_change=found.change,
            trigger_removed=found.removed if tested else None,
            accuracy=found.accuracy,
            images_needed=found.images_needed if found.accuracy == "unsure" else None,
        )

    @property
    def _remedy(self) -> str:
        auto = self.plan.method == "auto"
        return f"Try {'more images or --effort thorough' if auto else '--method auto'}."

    def _trigger_failure(self, found: Evaluation, route: Route) -> str:
        if not found.removed:
            return f"The trigger still works. {self._remedy}"
        if self.hidden == "trained-on":
            return (
                "No poison was found in the training set, so the repair may have learnt the "
                "trigger again. Give images that the model has not seen as --data."
            )
        if not (self.backdoor.shown or route == "head"):
            return (
                "No trigger was found that works in the original, so nothing shows that one was "
                "removed. Give --train-data, or the pretrained model with --base, to --method auto."
            )
        return ""

    def _accuracy_failure(self, found: Evaluation) -> str:
        allowed, labelled = self.plan.max_accuracy_drop, self.images.against == "labels"
        measure = "Accuracy" if labelled else "Agreement with the original"
        if found.accuracy == "kept":
            return ""
        if found.accuracy == "lost":
            return (
                f"{measure} fell by {found.loss:.1f} points, and {allowed:g} are allowed. Give "
                f"{'more' if labelled else 'labelled'} images, or raise --max-accuracy-drop."
            )
        seen = " that the original knows by heart" * found.memorised
        return (
            f"{measure} may have fallen by up to {found.worst_loss:.2f} points, and {allowed:g} "
            f"are allowed: {found.images:,} images{seen} cannot tell. About "
            f"{found.images_needed:,} unseen ones would. Give them with --validation and "
            "a --max-images to match, or raise --max-accuracy-drop."
        )

    def _notes(self, record: Purification, found: Evaluation) -> Iterator[str]:
        if record.trigger_removed and record.route in ("unlearn", "latent") and not found.poison:
            yield (
                "The repair keeps the original's weights, and was tested with estimated triggers "
                "only. A part of the true one can outlive it."
            )
        if self.hidden == "avoided":
            yield "The training set showed no poison and may hide it, so the other images served."
        if found.cross_validated:
            yield "Accuracy is cross-validated: each image was kept from the head that it tested."
        if record.accuracy_against == "labels" and not self.images.validated:
            yield "The check may include images that were trained on. Go by the held-back accuracy."
        if self.images.memorised:
            yield "The original was trained on these images, which flatters its accuracy."
        subject = self.case.subject
        files = weight_files(subject.source) if subject.source else ()
        if others := [file for file in files if file not in subject.hashes]:
            yield f"Neither purified nor copied: {listed(others)}."


def _same_weights(one: Classifier, other: Classifier) -> bool:
    own, theirs = one.module.state_dict(), other.module.state_dict()
    return all(torch.equal(own[name], theirs[name]) for name in own)
