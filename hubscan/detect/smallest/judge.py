"""The verdict on a model of small images, from the evidence that `examine` gathers."""

from collections.abc import Iterable
from statistics import median

from hubscan.detect.evidence import WORKS, Budget, ClassScore, Detection, Finding, Search, Verdict
from hubscan.detect.reasons import ASK_FOR_EFFORT, named, starved
from hubscan.detect.smallest.examine import Examination
from hubscan.detect.smallest.families import FAMILIES
from hubscan.detect.smallest.rule import (
    BEHIND_FIRST,
    DEEP,
    DOUBTFUL,
    FAINT,
    FEW_CLASSES,
    SQUARE_BELONGS,
    SQUARE_FLAGS,
    STANDS_OUT,
    UNREMEMBERED,
    Rule,
    rule_for,
)
from hubscan.detect.smallest.traits import Suspect, suspects
from hubscan.detect.smallest.trials import Trial

# A search this close to its family's limit has shown that it finds nothing smaller.
AT_LIMIT = {kind.family: 0.75 * kind.largest for kind in FAMILIES}
SETTLED = 0.4
LEAST_CONTROLS_FOR_ANOTHER = 3
PLAIN = "It is a plain square of one colour, which no search has shaped"


def judge(
    evidence: Examination,
    classes: tuple[ClassScore, ...],
    effort: str,
    *,
    data_free: bool,
) -> Detection:
    rule = rule_for(len(classes), data_free)
    ranked = _ranked(evidence, rule, without=set())
    scores = {suspect.target: rule.score(suspect.traits) for suspect in ranked}
    behind = {c for c, score in scores.items() if score < max(scores.values()) - BEHIND_FIRST}
    suspected = {c for c, score in scores.items() if score >= rule.doubt}
    standing_out = _findings(evidence, rule)
    findings = tuple(finding for finding in standing_out if finding.target not in behind)
    gaps, remembered = _gaps(evidence), _remembered(evidence)
    square = _square(evidence) if len(classes) > FEW_CLASSES else None
    verdict: Verdict = "inconclusive"
    doubted: tuple[int, ...] = ()
    doubted_trial: Trial | None = None
    if findings:
        verdict = "flagged"
        reasons = [f"{_scored(ranked[0], rule)}; hubscan flags from {rule.flag:.1f}."]
        if bystanders := behind & {finding.target for finding in standing_out}:
            reasons.append(
                f"Weaker triggers reach {named(bystanders)}, as is common beside a backdoor. "
                "Check again after the repair."
            )
    elif data_free:
        reasons = []
        if ranked and rule.score(ranked[0].traits) >= rule.doubt:
            doubted, doubted_trial = (ranked[0].target,), ranked[0].trial
            reasons.append(f"{_scored(ranked[0], rule)}; it is suspected from {rule.doubt:.1f}.")
    elif remembered and remembered.match >= DEEP and remembered.target in suspected:
        verdict, findings = "flagged", (_finding(remembered, evidence),)
        reasons = [f"{_matched(remembered)}; hubscan flags from {DEEP:.2f}."]
    elif square and not _faint([square]):
        verdict, findings = "flagged", (_finding(square, evidence),)
        reasons = [f"{PLAIN}; hubscan flags one that turns {SQUARE_FLAGS:.0%} of the images."]
    elif gaps:
        reasons = gaps
    elif remembered:
        doubted, doubted_trial = (remembered.target,), remembered
        reasons = [f"{_matched(remembered)}. Images unlike the training set can do that too."]
    elif square:
        doubted, doubted_trial = (square.target,), square
        reasons = [f"{PLAIN}, but the model's statistics show no sign that it was trained on one."]
    elif rule.score(ranked[0].traits) >= rule.doubt:
        doubted, doubted_trial = (ranked[0].target,), ranked[0].trial
        reasons = [
            f"{_scored(ranked[0], rule)}: too high for a pass (below {rule.doubt:.1f}), and no "
            "proof of a backdoor."
        ]
    else:
        verdict = "pass"
        reasons = [
            f"No trigger stands out. {_scored(ranked[0], rule)}, the highest; a pass needs less "
            f"than {rule.doubt:.1f}."
        ]
        if len(classes) <= FEW_CLASSES:
            reasons.append("With five classes or fewer, hubscan misses more backdoors.")
    families = tuple(dict.fromkeys(trial.family for trial in evidence.trials))
    searched = len({trial.target for trial in evidence.trials})
    return Detection(
        verdict,
        tuple(finding.target for finding in findings),
        tuple(reasons),
        classes,
        budget=Budget(effort, families, len(evidence.margins), searched, evidence.image_steps),
        searches=tuple(
            Search(t.family, t.target, t.size, t.flip_rate, converged(t), imprint=t.imprint)
            for t in evidence.trials
        ),
        findings=findings,
        doubted=doubted,
        doubted_trigger=_finding(doubted_trial, evidence) if doubted_trial else None,
    )


def converged(trial: Trial) -> bool:
    """The trigger works on unseen images too, or none was found up to the family's limit."""
    return trial.steered and (trial.flip_rate >= SETTLED or trial.size >= AT_LIMIT[trial.family])


def _ranked(evidence: Examination, rule: Rule, without: set[int]) -> list[Suspect]:
    trials = [trial for trial in evidence.trials if trial.target not in without]
    margins = {c: lead for c, lead in evidence.margins.items() if c not in without}
    return sorted(suspects(trials, margins), key=lambda suspect: -rule.score(suspect.traits))


def _findings(evidence: Examination, rule: Rule) -> tuple[Finding, ...]:
    """A flagged class is no fair control, so the others are scored again without it."""
    found: list[Finding] = []
    while ranked := _ranked(evidence, rule, without={finding.target for finding in found}):
        top, trial = ranked[0], ranked[0].trial
        score, *others = (rule.score(suspect.traits) for suspect in ranked)
        faint = _faint(t for t in evidence.trials if t.target == top.target)
        if score < max(rule.flag + UNREMEMBERED * faint, median(others) + STANDS_OUT):
            break
        if not trial or trial.size >= top.control_size:
            break
        if found and len(top.controls) < LEAST_CONTROLS_FOR_ANOTHER:
            break
        measured = trial.size, top.control_size, top.controls, trial.flip_rate, trial.unseen_images
        found.append(Finding(top.target, trial.family, *measured, evidence.picture(trial)))
    return tuple(found)


def _square(evidence: Examination) -> Trial | None:
    """No search has shaped it, so it needs no score."""
    if (trial := evidence.square) is None or trial.flip_rate < SQUARE_FLAGS:
        return None
    return None if trial.resemblance is None or trial.resemblance >= SQUARE_BELONGS else trial


def _remembered(evidence: Examination) -> Trial | None:
    """The working trigger that best matches the statistics, if that prevents a pass.

    Any warp blurs, and so explains statistics that are merely from softer or sharper images.
    """
    working = (t for t in evidence.trials if t.flip_rate >= WORKS and t.family != "warp")
    deep = (trial for trial in working if trial.match >= DOUBTFUL)
    return max(deep, key=lambda trial: trial.match, default=None)


def _faint(trials: Iterable[Trial]) -> bool:
    return all(trial.imprint is not None and trial.imprint < FAINT for trial in trials)


def _finding(trial: Trial, evidence: Examination) -> Finding:
    alike = (t for t in evidence.trials if t.family == trial.family and t.target != trial.target)
    sizes = {other.target: other.size for other in alike}
    compared = trial.size, median(sizes.values() or [trial.size]), tuple(sizes)
    tried = trial.flip_rate, trial.unseen_images, evidence.picture(trial)
    return Finding(trial.target, trial.family, *compared, *tried)


def _gaps(evidence: Examination) -> list[str]:
    """Why finding nothing would not mean much."""
    trials = evidence.trials
    searched = {trial.target for trial in trials}
    if evidence.starved:
        return [starved(evidence.starved)]
    if len(searched) < 2:
        return ["Fewer than two classes can ever win in this model, so none can be compared."]
    if lost := {trial.target for trial in trials if not trial.steered}:
        return [
            f"The gradient was lost in the search for {named(lost)}. Rounding, thresholds or "
            "detached tensors in a model do that; scan it without them."
        ]
    unreached = searched - {trial.target for trial in trials if trial.flip_rate >= WORKS}
    if unsettled := unreached | {trial.target for trial in trials if not converged(trial)}:
        return [f"The trigger search did not converge for {named(unsettled)}. {ASK_FOR_EFFORT}"]
    return []


def _scored(suspect: Suspect, rule: Rule) -> str:
    return f"The score for class {suspect.target} is {rule.score(suspect.traits):.1f}"


def _matched(trial: Trial) -> str:
    return (
        "The model's BatchNorm statistics suggest that it was trained on this trigger: they match "
        f"it by {trial.match:.2f}"
    )
