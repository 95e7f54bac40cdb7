"""Takes a backdoor out of a model, and checks the result."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from hubscan.api.base_choice import open_base
from hubscan.api.case import Case
from hubscan.api.check.judge import judge
from hubscan.api.check.other_weights import with_other_weights
from hubscan.api.images import open_images
from hubscan.api.job import make_job, undisturbed
from hubscan.api.keywords import ONE_MODEL, SCAN, defaults_of, takes
from hubscan.api.purify.destination import Destination
from hubscan.api.purify.result import Purified, as_module
from hubscan.api.purify.resume import Memory, fingerprint
from hubscan.api.purify.rounds import repair_in_rounds
from hubscan.api.subject import open_model
from hubscan.data.splits import ENOUGH_IMAGES
from hubscan.errors import DataError, UsageError
from hubscan.hub.source import fetch_documents
from hubscan.repair.plan import Plan, Target, class_indices
from hubscan.repair.team import Team, assembled
from hubscan.report.report import Report

REPAIR = defaults_of(Plan, without=["method"])
# The result holds one set of weights, so there are none to skip.
CHECKS = {name: value for name, value in (SCAN | ONE_MODEL).items() if name != "skip_weights"}


@takes(REPAIR | CHECKS)
def purify(
    model: str | Path | torch.nn.Module,
    data: Any = None,
    *,
    output: str | Path | None = None,
    target: Target | Iterable[Target] | None = None,
    validation: Any = None,
    **options: Any,
) -> Purified:
    """Checks a model, fine-tunes a copy against what was found, and checks that with a new seed.

    `model`, `data` and the options of the checks are as for `check`. `target` names classes to
    treat besides those that are flagged; without one, a model that is not flagged is left alone.
    `validation` holds images that the model was not trained on, in any form that `data` takes.
    They then measure the repair, in place of a quarter of `data`.
    With `output` the result is saved in that folder, and an interrupted run resumes.

    A repair that did not work raises nothing: look at `succeeded` before you use the result.
    """
    repair = {name: options.pop(name, default) for name, default in REPAIR.items()}
    job = make_job(data, **options)
    plan = Plan(job.settings.method, **repair)
    if plan.all_classes and target not in (None, (), []):
        raise UsageError("--all-classes is for when no class is named. Leave it or --target out.")
    if output is not None and isinstance(model, torch.nn.Module):
        raise UsageError("A live module has no folder to copy. Save result.model yourself.")
    with undisturbed(), assembled(torch.device(job.settings.device)) as team:
        job = replace(job, settings=replace(job.settings, device=str(team.device)))
        destination = None if output is None else Destination(output)
        if destination:
            team.once(destination.check_place)
        subject = open_model(model, job)
        if destination and subject.source:
            fetch_documents(subject.source, job.token)
        named = class_indices(target, subject.classifier.labels)
        images = open_images(subject, job)
        if images.reference is None:
            notes = "".join(f" {note}" for note in images.notes[1:])
            raise DataError(f"Purifying needs images to train on. Pass --data.{notes}")
        case = Case(subject, images, open_base(subject, job), job)
        unseen = None if validation is None else _on_validation(case, validation)
        return _check_and_repair(case, unseen, plan, named, team, destination)


def _on_validation(case: Case, data: Any) -> Case:
    job = case.job.on(data)
    images = open_images(case.subject, job)
    assert images.reference is not None
    if len(images.reference) < ENOUGH_IMAGES:
        raise DataError(
            f"{len(images.reference)} validation images are too few to check the result on. Give "
            f"at least {ENOUGH_IMAGES}, or leave --validation out."
        )
    return replace(case, images=images, job=job)


def _check_and_repair(
    case: Case,
    validation: Case | None,
    plan: Plan,
    named: list[int],
    team: Team,
    destination: Destination | None,
) -> Purified:
    """`named` are the caller's targets. What an earlier run has done is not done again."""
    memory = Memory(
        fingerprint(case, plan, named, validation), enabled=bool(destination) and team.rank == 0
    )
    done = team.once(partial(memory.recall, case))
    if destination:
        if done.before and done.after and team.once(partial(destination.holds, done.files)):
            return _as_saved(case, done.before, done.after, destination)
        team.once(partial(destination.check_free, case.subject))
    before = done.before or team.once(partial(judge, case))
    targets = [] if plan.all_classes else list(dict.fromkeys([*named, *before.targets]))
    # With five classes or fewer the z rule cannot name any.
    blind = plan.method == "latent" and before.verdict == "inconclusive"
    if not (plan.all_classes or blind or targets):
        before = team.once(partial(_left_alone, before, case))
        return Purified(as_module(case.subject.classifier, case.subject), before, before)
    memory.note(before)
    return repair_in_rounds(case, validation, plan, before, targets, team, memory, destination)


def _as_saved(case: Case, before: Report, after: Report, destination: Destination) -> Purified:
    saved = open_model(destination.path, replace(case.job, revision=None))
    after = replace(after, model=replace(after.model, name=destination.name))
    return Purified(as_module(saved.classifier, saved), before, after, destination.path)


def _left_alone(report: Report, case: Case) -> Report:
    """What is left as it is must pass as a whole, with any other weights that it holds."""
    report = with_other_weights(report, case)
    remedy = "--target CLASS purifies it all the same."
    if report.verdict == "flagged":
        remedy = f"To purify {report.model.weights[0].path}, name that file as the model."
    note = f"The model was left alone, and nothing was written. {remedy}"
    return replace(report, notes=(*report.notes, note))
