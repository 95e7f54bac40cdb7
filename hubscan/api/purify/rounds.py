"""Repairs, saves and checks again, in rounds, until the backdoor is gone or the method gives up."""

from functools import partial

from hubscan.api.case import Case
from hubscan.api.purify.destination import Destination, staging
from hubscan.api.purify.result import Purified, as_module
from hubscan.api.purify.resume import Memory
from hubscan.api.purify.verify import Verifier, backdoor_remains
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


def repair_in_rounds(
    case: Case,
    plan: Plan,
    before: Report,
    targets: list[int],
    team: Team,
    memory: Memory,
    destination: Destination | None,
) -> Purified:
    assert case.images.reference is not None
    original = case.subject.classifier
    holdout = hold_back(original, case.images.reference)
    wanted = targets if plan.method == "auto" else (targets or before.targets)[:MEASURED_TARGETS]
    draws = generator(case.job.settings.seed, "reconstruct")
    triggers = team.once(partial(reconstruct, original, holdout, wanted, before.findings, draws))
    repair = _method(case, plan, holdout, targets, triggers, team)
    if state := team.once(memory.progress):
        repair.resume(state)
    verifier = Verifier(case, plan, before, holdout, triggers)
    while True:
        model = repair.run(partial(memory.keep_if_due, repair))
        memory.keep(repair)
        with staging(destination, memory.key, active=team.rank == 0) as folder:
            after = team.once(partial(verifier.report, repair, folder, destination))
            if backdoor_remains(after) and repair.retry(after):
                continue
            if destination:
                memory.close(before, after, team.once(partial(destination.fill, folder, after)))
        place = destination.path if destination else None
        return Purified(as_module(model, case.subject), before, after, place)


def _method(
    case: Case, plan: Plan, holdout: Holdout, targets: list[int], triggers: list[Packed], team: Team
) -> Repair:
    original, settings = case.subject.classifier, case.job.settings
    if plan.method == "latent":
        return LatentRepair(original, holdout, targets, team, settings.seed, plan)
    allowed = plan.max_accuracy_drop / 100
    return AutoRepair(original, holdout, triggers, team, settings.seed, settings.effort, allowed)
