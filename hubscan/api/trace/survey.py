"""Looks for poison in a sample of the images."""

from dataclasses import dataclass

from hubscan.api.case import Case
from hubscan.api.check.judge import judge
from hubscan.detect.clues import Poison
from hubscan.detect.memory.gauges import find_gauges
from hubscan.detect.reasons import named as classes_named
from hubscan.detect.view import View
from hubscan.models.classifier import Classifier
from hubscan.models.fast import accelerated
from hubscan.repair.holdout import Holdout, hold_back
from hubscan.repair.reconstruct import reconstruct
from hubscan.repair.suspects import by_triggers
from hubscan.repair.training import generator

NO_BASE = "Without a base, trace finds less of the poison. --base MODEL names one."


@dataclass(frozen=True, eq=False)
class Survey:
    """`view` holds the base's features of `sample`."""

    model: Classifier
    base: Classifier | None
    sample: Holdout
    view: View | None
    groups: list[Poison]
    notes: tuple[str, ...]


def survey(case: Case, named: list[int]) -> Survey:
    """The model is only checked for targets where none is named and the images show none."""
    assert case.images.reference is not None
    model, base = accelerated(case.subject.classifier), case.base.classifier
    base = base and accelerated(base)
    sample = hold_back(model, case.images.reference, taps=find_gauges(model, base))
    draws = generator(case.job.settings.seed, "reconstruct")
    clues = sample.clues(model, base, draws)
    clues.look_in(named)
    groups = {t: group for t, group in clues.poison(named).items() if t in named or not named}
    check = None if named or groups else judge(case)
    targets = list(check.targets) if check else named
    if check:
        clues.look_in(suspected := targets or list(check.doubted))
        groups = clues.poison(suspected)
    if left := [target for target in targets if target not in groups]:
        findings = check.findings if check else ()
        triggers = reconstruct(model, sample, left, findings, draws, clues)
        groups |= by_triggers(sample, model, triggers, clues)

    notes = [] if base else [NO_BASE]
    if missing := set(targets) - set(groups):
        flagged = ", though the model is flagged" if check else ""
        notes.append(
            f"No images stand out in {classes_named(missing)}{flagged}. The poison may lie in "
            "other data, or be too rare to show in the sample; --max-images enlarges that."
        )
    elif check and check.verdict == "inconclusive" and not groups:
        notes.append("The check of the model is inconclusive. --target names a class to look in.")
    return Survey(model, base, sample, clues.base_view, list(groups.values()), tuple(notes))
