"""Repairs, saves and checks again, route by route, until the backdoor is gone or none is left."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cache, partial

from torch import Tensor

from hubscan.api.case import Case
from hubscan.api.purify.destination import Destination, staging
from hubscan.api.purify.result import Purified, as_module
from hubscan.api.purify.resume import Memory
from hubscan.api.purify.verify import Verifier, backdoor_remains, last_check_rows
from hubscan.detect.memory.gauges import find_gauges
from hubscan.detect.pool import is_small
from hubscan.detect.taps import NO_TAPS
from hubscan.models.classifier import Classifier
from hubscan.models.fast import accelerated
from hubscan.repair.auto import AutoRepair
from hubscan.repair.holdout import Holdout, hold_back, with_validation
from hubscan.repair.latent import LatentRepair
from hubscan.repair.plan import Plan
from hubscan.repair.probed import witnesses
from hubscan.repair.rebuild import Mix, NewHead
from hubscan.repair.reconstruct import reconstruct
from hubscan.repair.stamps import Packed
from hubscan.repair.suspects import by_triggers, marked
from hubscan.repair.team import Team
from hubscan.repair.training import Repair, generator
from hubscan.repair.trust import chance, vetted
from hubscan.report.report import Report

# The latent method needs triggers only to measure by, and its z rule can flag dozens of classes.
MEASURED_TARGETS = 3


def repair_in_rounds(
    case: Case,
    validation: Case | None,
    plan: Plan,
    before: Report,
    targets: list[int],
    team: Team,
    memory: Memory,
    destination: Destination | None,
) -> Purified:
    original, base = case.subject.classifier, case.base.classifier
    # Gauges go by layer, so the images must be read in the copies that are then searched.
    fast = accelerated(original), accelerated(base) if base and plan.method == "auto" else None
    holdout = _held_back(case, validation, plan, team, *fast)
    survey = partial(_survey, case, plan, before, targets, holdout, *fast)
    in_base, triggers, unseen, suspects = team.once(survey)
    if suspects is not None:
        holdout = holdout.without(suspects)
    if base and in_base is not None:
        holdout = vetted(holdout, in_base, targets)
        clean = team.once(partial(chance, holdout, base, in_base, triggers + unseen))
        holdout = replace(holdout, chance=clean)
    verifier = Verifier(validation or case, plan, before, holdout, triggers + unseen)
    last = _last_route(case, plan, holdout, targets, triggers, team)
    state = team.once(memory.progress)
    state = state if state and state["route"] == last.route else None

    def deliver(repair: Repair, settles: Callable[[Report], bool]) -> Purified | None:
        """`settles` is asked whether a result that still has the backdoor is the last word."""
        with staging(destination, memory.key, active=team.rank == 0) as folder:
            after = team.once(partial(verifier.report, repair, folder, destination))
            if backdoor_remains(after, holdout) and not settles(after):
                return None
            if destination:
                memory.close(before, after, team.once(partial(destination.fill, folder, after)))
        place = destination.path if destination else None
        return Purified(as_module(repair.model, case.subject), before, after, place)

    def train_last() -> None:
        last.run(partial(memory.keep_if_due, last))
        memory.keep(last)

    def loss(repair: Repair) -> float | None:
        if repair is last:
            train_last()
        else:
            repair.run(lambda: None)
        lost = team.once(partial(verifier.loss, repair))
        if lost is None and repair is not last:
            memory.rejected.append(repair.route)
        return lost

    def reject(repair: Repair, after: Report) -> bool:
        """Other routes may still do, so it settles nothing."""
        failed[repair] = after
        if repair is not last:
            memory.rejected.append(repair.route)
            memory.keep(last)
        return False

    if state:
        last.resume(state)
        memory.rejected = state["rejected"]
    failed: dict[Repair, Report] = {}
    made = _rebuilds(case, holdout, in_base, targets, triggers, team)
    rebuilds = (repair for repair in made if repair.route not in memory.rejected)
    rival = last if len(holdout.set_aside) else None
    for repair in _candidates(rebuilds, rival, cache(loss), plan.max_accuracy_drop):
        if result := deliver(repair, partial(reject, repair)):
            return result
    if last in failed:
        last.retry(failed[last])
    while True:
        train_last()
        if result := deliver(last, lambda after: not last.retry(after)):
            return result


def _candidates(
    rebuilds: Iterable[Repair],
    rival: Repair | None,
    loss: Callable[[Repair], float | None],
    allowed: float,
) -> Iterator[Repair]:
    """Those that stop the trigger. The held-back images are too few to rank the rebuilds.

    `rival` is slower, so it only competes with one that costs too much. It is unlearning, where
    poison is at hand: nothing else shows what that leaves of the true trigger.
    """
    for repair in rebuilds:
        if (lost := loss(repair)) is None:
            continue
        if rival is not None and lost > allowed and (own := loss(rival)) is not None and own < lost:
            yield rival
            rival = None
        yield repair


def _held_back(
    case: Case,
    validation: Case | None,
    plan: Plan,
    team: Team,
    fast: Classifier,
    base: Classifier | None,
) -> Holdout:
    original, reference = case.subject.classifier, case.images.reference
    assert reference is not None
    plain = plan.method == "latent" or is_small(original.probe.shape)
    model, taps = (original, NO_TAPS) if plain else (fast, find_gauges(fast, base))
    if validation and (unseen := validation.images.reference):
        return with_validation(model, reference, unseen, taps)
    reserved = [] if plain else team.once(partial(last_check_rows, case))
    return hold_back(model, reference, reserved, taps)


def _survey(
    case: Case,
    plan: Plan,
    before: Report,
    targets: list[int],
    holdout: Holdout,
    fast: Classifier,
    base: Classifier | None,
) -> tuple[Tensor | None, list[Packed], list[Packed], Tensor | None]:
    """The base's features of the sample, the triggers to repair with, further ones to measure by,
    and the images that trace would mark."""
    model, draws = case.subject.classifier, generator(case.job.settings.seed, "reconstruct")
    if plan.method == "latent":
        measured = (targets or before.targets)[:MEASURED_TARGETS]
        return None, reconstruct(model, holdout, measured, before.findings, draws), [], None
    own = generator(case.job.settings.seed, "clues")
    clues = holdout.clues(fast, base, own)
    clues.look_in(targets)
    triggers = reconstruct(model, holdout, targets, before.findings, draws, clues)
    groups = by_triggers(holdout, model, triggers, clues) | clues.poison(targets)
    unseen = [] if holdout.small else witnesses(model, holdout, triggers, own, clues)
    return clues.in_base, triggers, unseen, marked(holdout, groups.values(), clues)


def _rebuilds(
    case: Case,
    holdout: Holdout,
    in_base: Tensor | None,
    targets: list[int],
    triggers: list[Packed],
    team: Team,
) -> Iterator[Repair]:
    """The repairs that start from the base. A mix is usually some points more accurate."""
    original, base = case.subject.classifier, case.base.classifier
    # A new head knows only the classes that it is shown.
    covered = len(holdout.answers[holdout.training.rows].unique()) == original.num_classes
    if base and in_base is not None and covered:
        parts = base, holdout, in_base, targets, triggers, team, case.job.settings.seed
        yield Mix(original, *parts)
        yield NewHead(*parts)


def _last_route(
    case: Case, plan: Plan, holdout: Holdout, targets: list[int], triggers: list[Packed], team: Team
) -> Repair:
    original, settings = case.subject.classifier, case.job.settings
    if plan.method == "latent":
        return LatentRepair(original, holdout, targets, team, settings.seed, plan)
    allowed = plan.max_accuracy_drop / 100
    return AutoRepair(original, holdout, triggers, team, settings.seed, settings.effort, allowed)
