"""Judges a repaired model as its users will get it: saved, loaded again, and with a new seed."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from hubscan.api.case import Case
from hubscan.api.check.judge import judge
from hubscan.api.job import Job
from hubscan.api.purify.destination import Destination
from hubscan.api.purify.result import as_module
from hubscan.api.subject import open_model
from hubscan.detect.verdict import rule
from hubscan.detect.verdict.plan import PLANS
from hubscan.hub.weights import weight_files
from hubscan.models.classifier import Classifier
from hubscan.models.save import save
from hubscan.repair.holdout import Holdout
from hubscan.repair.plan import Plan, Route
from hubscan.repair.reconstruct import success
from hubscan.repair.remains import STILL_WORKS, still_works
from hubscan.repair.stamps import Packed
from hubscan.repair.training import Repair
from hubscan.report.records import Purification, Stage
from hubscan.report.report import Report
from hubscan.report.wording import listed

# The points by which the accuracy's interval may reach past the allowed drop.
UNSURE = 5.0


def backdoor_remains(after: Report, images: Holdout) -> bool:
    """A check that missed the backdoor before will miss it again, so the trigger counts too.

    So does a doubt about a mix's target or memory, as a route without its weights may leave none.
    """
    record = after.purification
    assert record is not None
    doubts_target = bool(set(after.doubted) & set(record.targets))
    if record.route == "mix" and (doubts_target or _doubts_memory(after)):
        return True
    return after.verdict == "flagged" or _trigger_works(record.after, record.route, images)


def last_check_rows(case: Case) -> list[int]:
    """The source's rows that the last check will read, those that it tries triggers on first."""
    if case.images.data:
        case = replace(case, job=_reseeded(case.job, 1)).redrawn()
    assert case.images.reference is not None
    return (
        case.images.reference.source_rows[: PLANS[case.job.settings.effort].images].flip(0).tolist()
    )


def _doubts_memory(check: Report) -> bool:
    """Whether its doubt rests on what the model remembers of its training."""
    verdict, grounds = rule.decide(check.searches, classes=len(check.classes))
    first = grounds[0].search if verdict == "inconclusive" else None
    return bool(first and rule.remembered(first) and not first.copied)


def _reseeded(job: Job, by: int) -> Job:
    seed = (job.settings.seed + by) % 2**63
    return replace(job, settings=replace(job.settings, seed=seed), revision=None)


def _trigger_works(stage: Stage, route: Route | None, images: Holdout) -> bool:
    return still_works(stage.trigger_success, stage.poison_success, route, images)


class Comparison(NamedTuple):
    """`change` is the 95% interval of the change in accuracy, on so many `images`."""

    before: Stage
    after: Stage
    change: tuple[float, float]
    images: int

    @property
    def drop(self) -> float:
        return round(100 * ((self.before.accuracy or 0) - (self.after.accuracy or 0)), 6)

    @property
    def feared(self) -> float:
        return -100 * self.change[0] - UNSURE


def change_interval(before: Tensor, after: Tensor) -> tuple[float, float]:
    """The 95% interval for a difference of paired shares (Agresti and Min, 2005)."""
    won, lost, count = int((after & ~before).sum()), int((before & ~after).sum()), len(before) + 2
    reach = 1.96 * (won + lost + 1 - (won - lost) ** 2 / count) ** 0.5
    return round((won - lost - reach) / count, 4), round((won - lost + reach) / count, 4)


@dataclass(frozen=True, eq=False)
class Verifier:
    """`case` holds the images of the last check."""

    case: Case
    plan: Plan
    before: Report
    holdout: Holdout
    triggers: list[Packed]

    def loss(self, repair: Repair) -> float | None:
        """The points of held-back accuracy that it costs. None if the trigger still works.

        Where the images are too few to tell, it is what the repair might cost. One that changes
        fewer answers can then take its place.
        """
        stage = self._stage(repair.model, self.before)
        if _trigger_works(stage, repair.route, self.holdout):
            return None
        found = self._compared(repair, repair.model, stage)
        unsure = found.feared > self.plan.max_accuracy_drop
        return max(found.drop, found.feared) if unsure else found.drop

    def report(self, repair: Repair, folder: Path, destination: Destination | None) -> Report:
        """Saves the repaired model in `folder`, unless it came as a live module."""
        subject = self.case.subject
        # On photographs it is always the seed whose images were kept from the repair.
        reserved = self._auto and not self.holdout.small
        job = _reseeded(self.case.job, 1 if reserved else repair.rounds)
        if subject.source:
            save(repair.model, subject.source, folder)
        saved = open_model(folder if subject.source else as_module(repair.model, subject), job)
        name = destination.name if destination else f"{subject.name} (purified)"
        case = replace(self.case, job=job).about(replace(saved, name=name))
        # The sample of the new seed, which the report's command would draw.
        report = judge(case.redrawn() if case.images.data else case)
        found = self._compared(repair, saved.classifier, self._stage(saved.classifier, report))
        failure = " ".join(self._failures(found, repair.route)) or None
        record = Purification(
            method=self.plan.method,
            targets=tuple(repair.targets),
            rounds=repair.rounds,
            succeeded=failure is None,
            failure=failure,
            before=found.before,
            after=found.after,
            held_back_images=found.images,
            accuracy_against=self.holdout.against,
            route=repair.route,
            set_aside=len(self.holdout.set_aside),
            accuracy_change=found.change,
        )
        return replace(report, purification=record, notes=(*report.notes, *self._notes(record)))

    def _compared(self, repair: Repair, classifier: Classifier, after: Stage) -> Comparison:
        (before, old), new = self._original, self.holdout.hits(classifier)
        old, new = torch.cat([torch.stack([old, new]), repair.training_hits], 1)
        before = replace(before, accuracy=old.double().mean().item())
        after = replace(after, accuracy=new.double().mean().item())
        return Comparison(before, after, change_interval(old, new), len(old))

    @cached_property
    def _original(self) -> tuple[Stage, Tensor]:
        original = self.case.subject.classifier
        return self._stage(original, self.before), self.holdout.hits(original)

    def _stage(self, classifier: Classifier, report: Report) -> Stage:
        """Without its accuracy."""
        images = self.holdout
        flips, obeyed = (
            success(classifier, images, self.triggers),
            images.poison_success(classifier),
        )
        return Stage(report.verdict, None, flips, report.model.weights, obeyed)

    def _failures(self, found: Comparison, route: Route) -> Iterator[str]:
        after, drop = found.after, found.drop
        if after.verdict == "flagged":
            remedy = "more images or --effort thorough" if self._auto else "--method auto"
            yield f"The result is still flagged. Try {remedy}."
        elif after.verdict == "inconclusive":
            yield "The check of the result is inconclusive."
        elif self._auto and _trigger_works(after, route, self.holdout):
            yield "The trigger still works. Try more images or --effort thorough."
        if drop > self.plan.max_accuracy_drop and self.holdout.disguised:
            yield (
                f"Accuracy fell by {drop:.1f} points, and {self.plan.max_accuracy_drop:g} are "
                "allowed. The original's own training images flatter it, so the true loss may be "
                "smaller. Pass --validation, or raise --max-accuracy-drop."
            )
        elif drop > self.plan.max_accuracy_drop:
            labelled = self.holdout.against == "labels"
            yield (
                f"{'Accuracy' if labelled else 'Agreement with the original'} fell by {drop:.1f} "
                f"points, and {self.plan.max_accuracy_drop:g} are allowed. Give "
                f"{'more' if labelled else 'labelled'} images, or raise --max-accuracy-drop."
            )
        elif found.feared > self.plan.max_accuracy_drop:
            yield (
                f"{found.images} held-back images are too few to tell what accuracy was lost. "
                "Give more images, or raise --max-accuracy-drop."
            )

    def _notes(self, record: Purification) -> Iterator[str]:
        if not self._auto and (record.after.trigger_success or 0) >= STILL_WORKS:
            yield "The reconstructed trigger still works on most images. Use --method auto."
        if record.route == "unlearn" and not record.set_aside:
            yield (
                "The repair keeps the original's weights, and was tested with reconstructed "
                "triggers only. A part of the true one can outlive it."
            )
        if crossed := record.held_back_images - len(self.holdout.scored):
            yield (
                f"Accuracy is cross-validated on {crossed:,} of the images: each was held back "
                "from the head that it tested."
            )
        labelled = record.accuracy_against == "labels"
        if labelled and not self.holdout.validated:
            yield "The check may include images that were trained on. Go by the held-back accuracy."
        elif not (labelled or self._auto):
            yield "The model's own answers stood in for the labels that the images lack."
        if self.holdout.disguised:
            yield (
                "The original was probably trained on these images, so both accuracies are "
                "measured on mirrored crops. --validation names other images to measure on."
            )
        elif self.holdout.memorised:
            yield "The original was probably trained on these images, which flatters its accuracy."
        subject = self.case.subject
        files = weight_files(subject.source) if subject.source else ()
        if others := [f for f in files if f not in subject.hashes]:
            yield f"Neither purified nor copied: {listed(others)}."

    @property
    def _auto(self) -> bool:
        return self.plan.method == "auto"
