"""The steps of a purification: check, repair, save, check again."""

from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import nn

from hubscan.api.check.judge import judge
from hubscan.api.check.other_weights import with_other_weights
from hubscan.api.images import Images
from hubscan.api.job import Job
from hubscan.api.purify.destination import Destination, staging
from hubscan.api.purify.resume import Memory, fingerprint
from hubscan.api.purify.verify import Verifier, backdoor_remains
from hubscan.api.subject import Subject, open_model
from hubscan.models.classifier import Classifier
from hubscan.models.save import restore
from hubscan.repair.auto import AutoRepair
from hubscan.repair.holdout import Holdout, hold_back
from hubscan.repair.latent import LatentRepair
from hubscan.repair.plan import Plan
from hubscan.repair.reconstruct import Packed, reconstruct
from hubscan.repair.team import Team
from hubscan.repair.training import Repair, generator
from hubscan.report.report import Report

# The latent method needs triggers only to measure by, and its z rule can flag dozens of classes.
MEASURED_TARGETS = 3


@dataclass(frozen=True, eq=False)
class Purified:
    """`after.purification` holds the figures. It is None for a model that was left alone."""

    model: nn.Module = field(repr=False)
    before: Report
    after: Report
    folder: Path | None = None

    @property
    def succeeded(self) -> bool:
        """Whether `model` passed its check, without losing more accuracy than was allowed."""
        record = self.after.purification
        return record.succeeded if record else self.after.verdict == "pass"


@dataclass(frozen=True, eq=False)
class Run:
    """`given` is the caller's `model` argument, and `named` are the caller's targets."""

    given: Any
    subject: Subject
    images: Images
    job: Job
    plan: Plan
    named: list[int]
    team: Team
    destination: Destination | None

    def finish(self) -> Purified:
        once, destination = self.team.once, self.destination
        key = fingerprint(self.subject, self.images, self.job, self.plan, self.named)
        memory = Memory(key, enabled=destination is not None and self.team.rank == 0)
        record = once(partial(memory.recall, self.subject, self.images, self.job))
        if destination:
            if record.before and record.after and once(partial(destination.holds, record.files)):
                saved = open_model(destination.path, self.job).classifier
                after = replace(
                    record.after, model=replace(record.after.model, name=destination.name)
                )
                return Purified(self._module(saved), record.before, after, destination.path)
            once(partial(destination.check_free, self.subject))
        before = record.before or once(partial(judge, self.subject, self.images, self.job))
        targets = list(dict.fromkeys([*self.named, *before.targets]))
        # With five classes or fewer the z rule cannot name any.
        blind = self.plan.method == "latent" and before.verdict == "inconclusive"
        if self.plan.all_classes or blind or targets:
            memory.note(before)
            return self._repaired(before, [] if self.plan.all_classes else targets, memory, key)
        before = once(partial(self._left_alone, before))
        return Purified(self._module(self.subject.classifier), before, before)

    def _repaired(self, before: Report, targets: list[int], memory: Memory, key: str) -> Purified:
        assert self.images.reference is not None
        once, original = self.team.once, self.subject.classifier
        holdout = hold_back(original, self.images.reference)
        wanted = targets if self.plan.method == "auto" else targets or before.targets
        wanted = wanted[: None if self.plan.method == "auto" else MEASURED_TARGETS]
        draws = generator(self.job.settings.seed, "reconstruct")
        triggers = once(partial(reconstruct, original, holdout, wanted, before.findings, draws))
        repair = self._repair(holdout, targets, triggers)
        if state := once(memory.progress):
            repair.resume(state)
        verifier = Verifier(
            self.given, self.subject, self.images, self.job, self.plan, before, holdout, triggers
        )
        while True:
            model = repair.run(partial(memory.keep_if_due, repair))
            memory.keep(repair)
            with staging(self.destination, key, active=self.team.rank == 0) as folder:
                after = once(partial(verifier.report, repair, folder, self.destination))
                if backdoor_remains(after) and repair.retry(after):
                    continue
                if self.destination:
                    files = once(partial(self.destination.fill, folder, after))
                    memory.close(before, after, files)
            place = self.destination.path if self.destination else None
            return Purified(self._module(model), before, after, place)

    def _repair(self, holdout: Holdout, targets: list[int], triggers: list[Packed]) -> Repair:
        original, settings = self.subject.classifier, self.job.settings
        if self.plan.method == "latent":
            return LatentRepair(original, holdout, targets, self.team, settings.seed, self.plan)
        allowed = self.plan.max_accuracy_drop / 100
        return AutoRepair(
            original, holdout, triggers, self.team, settings.seed, settings.effort, allowed
        )

    def _left_alone(self, report: Report) -> Report:
        """What is left as it is must pass as a whole, with any other weights that it holds."""
        if source := self.subject.source:
            report = with_other_weights(report, source, self.images, self.job)
        remedy = "--target CLASS purifies it all the same."
        if report.verdict == "flagged":
            remedy = f"To purify {report.model.weights[0].path}, name that file as the model."
        note = f"The model was left alone, and nothing was written. {remedy}"
        return replace(report, notes=(*report.notes, note))

    def _module(self, classifier: Classifier) -> nn.Module:
        if isinstance(self.given, nn.Module):
            return restore(classifier, self.given)
        for parameter in classifier.module.parameters():  # safetensors refuses channels-last
            parameter.data = parameter.data.clone(memory_format=torch.contiguous_format)
        return classifier.module.requires_grad_()
