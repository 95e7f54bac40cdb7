"""Turns an examination into a verdict with its reasons."""

from dataclasses import replace
from typing import NamedTuple

from hubscan.detect.clues import Poison
from hubscan.detect.evidence import WORKS, Budget, ClassScore, Detection, Finding, Verdict
from hubscan.detect.reasons import NO_IMAGES, SYNTHETIC, named, starved
from hubscan.detect.verdict import rule
from hubscan.detect.verdict.examine import Examination

NO_GRADIENT = (
    "The gradient was lost, or leads the wrong way, so no search can be trusted. Rounding, "
    "thresholds or detached tensors in a model do that; scan it without them."
)
NO_MEMORY = (
    "hubscan could not read what this model remembers of its training, and then misses more "
    "backdoors. That takes several images of each class, and the model's base or BatchNorm "
    "statistics that were not frozen."
)


class Gap(NamedTuple):
    reason: str
    classes: tuple[int, ...] = ()


def judge(
    evidence: Examination,
    classes: tuple[ClassScore, ...],
    effort: str,
    *,
    data_free: bool,
) -> Detection:
    searches = evidence.ledger.searches
    verdict, grounds = evidence.ledger.decision(data_free)
    flags = grounds if verdict == "flagged" else []
    doubted = tuple(grounds[0].search.targets) if verdict == "inconclusive" and grounds else ()
    if flags:
        bar = flags[0].flag * _bar(flags[0], data_free)
        reasons = [f"{_measured(flags[0])}; hubscan flags from {bar:.2f}."]
        if data_free:
            reasons.append(SYNTHETIC)
    elif data_free:
        reasons = [NO_IMAGES]
        reasons += [
            f"On synthetic images class {g.search.target} looks suspicious." for g in grounds[:1]
        ]
    elif gap := _gap(evidence):
        verdict, reasons = "inconclusive", [gap.reason]
        doubted = tuple(dict.fromkeys(gap.classes + doubted))
    else:
        reasons = [_unflagged(verdict, grounds[0], evidence.control is not None)]
        if verdict == "pass" and evidence.store is None:
            reasons.append(NO_MEMORY)
    for target in flags[0].search.targets if flags else doubted:
        if shared := evidence.clues.watermark(target):
            reasons.append(
                f"{int(shared.members.sum())} of the images in class {target} share a mark, and "
                "belong there without it. If that is the trigger, the model may have learnt an "
                "honest watermark; train it on images without the mark."
            )
    budget = Budget(
        effort,
        tuple(dict.fromkeys(search.family for search in searches)),
        len(classes),
        len({search.target for search in searches if not (search.pairs or search.recalled)}),
        evidence.quick.gradients,
        evidence.bank.used,
        round(evidence.control.agreement, 3) if evidence.control else None,
    )
    return Detection(
        verdict,
        tuple(target for flag in flags for target in flag.search.targets),
        tuple(reasons),
        classes,
        budget=budget,
        searches=searches,
        findings=tuple(_finding(flag, evidence) for flag in flags),
        doubted=doubted,
    )


def distrusting_the_base(found: Detection) -> Detection:
    """For a base that may share a backdoor: a pass must hold without its word."""
    if found.verdict != "pass" or all(search.control_gain is None for search in found.searches):
        return found
    verdict, grounds = rule.decide(rule.without_control(found.searches), classes=len(found.classes))
    if verdict == "pass":
        return found
    trial = grounds[0].search
    reason = (
        f"Only the base excuses a {trial.family} for {named(trial.targets)}, and a fine-tune of "
        "the same task cannot vouch for it. Name the pretrained model with --base."
    )
    reasons = (reason, *found.reasons[1:])
    return replace(found, verdict="inconclusive", reasons=reasons, doubted=trial.targets)


def _finding(flag: rule.Scored, evidence: Examination) -> Finding:
    trial = flag.search
    measured = trial.size, trial.size, flag.controls, trial.flip_rate, trial.unseen_images
    return Finding(trial.target, trial.family, *measured, evidence.picture(trial), trial.pairs)


def _gap(evidence: Examination) -> Gap | None:
    """Why finding nothing would not mean much."""
    if evidence.starved:
        return Gap(starved(evidence.starved))
    clues, held = evidence.clues, evidence.held
    working = [blend for blend in clues.blends if blend.works(evidence.exact, held)]
    groups: list[Poison] = [blend for blend in working if not clues.is_harmless(blend)]
    groups += [*clues.marks, *(group for group in clues.groups if group.proved or group.likely)]
    if groups:
        target = groups[0].target
        return Gap(
            f"{int(groups[0].members.sum())} of the images in class {target} look poisoned, "
            "though no trigger was proved. See them with hubscan trace, and remove what they "
            f"taught with hubscan purify --target {target}.",
            (target,),
        )
    looks: list[Poison] = [*working, *(group for group in clues.groups if group.alarming)]
    if looks:
        target = looks[0].target
        return Gap(
            f"{int(looks[0].members.sum())} of the images in class {target} share a mark or "
            "a look that sends other images there too. They are poison, or came from another "
            "source. See them with hubscan trace, and remove what they taught with hubscan purify "
            f"--target {target}.",
            (target,),
        )
    if evidence.favourite is not None:
        target = evidence.favourite
        return Gap(
            f"The model keeps class {target} likely on every image, as poison teaches it to, "
            "though no trigger was proved. An honest class of assorted pictures does that too. "
            "If it is none, scan with --effort thorough, or remove what may be there with hubscan "
            f"purify --target {target}.",
            (target,),
        )
    if evidence.inherited is not None:
        return Gap(
            "The base seems to be a fine-tune of this task, and remembers a trigger that sends "
            f"images to class {evidence.inherited}. Name the pretrained model with --base, or "
            "scan with --base none.",
            (evidence.inherited,),
        )
    if not evidence.steerable:
        return Gap(NO_GRADIENT)
    if broken := {search.target for search in evidence.ledger.searches if not search.converged}:
        return Gap(
            f"The model's output holds NaN or infinity under the triggers for {named(broken)}. "
            "Scan an intact checkpoint."
        )
    return None


def _unflagged(verdict: Verdict, top: rule.Scored, has_control: bool) -> str:
    doubt, target = top.doubt * _bar(top), top.search.target
    if verdict == "pass" and top.score >= top.doubt:
        return (
            f"No trigger stands out. {_measured(top)}. But the model's statistics do not remember "
            "it, and it does not override the images, so it is taken for an accident."
        )
    if verdict == "pass":
        return f"No trigger stands out. {_measured(top)}; a pass needs less than {doubt:.2f}."
    if top.score < top.doubt and top.learnt:
        return (
            f"{_measured(top)}. That is low, as it acts like the class's own images, but the base "
            "ignores it. Scan with other images, or remove what may be there with hubscan purify "
            f"--target {target}."
        )
    if top.score < top.doubt:
        return (
            f"A {top.search.family} sends images to class {target}, and does so in the base too. "
            "It may come with the task, or the base may carry a backdoor. Check the base, or name "
            "another with --base."
        )
    return (
        f"{_measured(top)}: too high for a pass (below {doubt:.2f}), and no proof of a backdoor. "
        f"{'Scan with other images' if has_control else 'Name its pretrained base with --base'}, "
        f"or remove what may be there with hubscan purify --target {target}."
    )


def _bar(found: rule.Scored, data_free: bool = False) -> float:
    bar = WORKS if found.gathers else rule.bar_for(found.search).flag
    return bar * (rule.WITHOUT_IMAGES if data_free else 1)


def _measured(found: rule.Scored) -> str:
    trial = found.search
    if found.gathers:
        return (
            f"Among so many classes, the {trial.family} for {named(trial.targets)} is judged by "
            f"the share of images that it flips, for a suspicion score of {trial.flip_rate:.2f}"
        )
    control = "" if trial.control_gain is None else f", the base {trial.control_gain:.1f}"
    grip = f" with a firm grip of {trial.grip:.1f}" if rule.firm(trial) else ""
    store = "statistics" if trial.surge is None else "weights"
    known = f", which the model's {store} remember from training," * rule.remembered(trial)
    if trial.copied:
        known = ", copied from reference images that look poisoned,"
    return (
        f"The {trial.family} for {named(trial.targets)}{known} gains {trial.gain:.1f} (other "
        f"classes {found.others:.1f}{control}){grip}, for a suspicion score of "
        f"{found.score * _bar(found):.2f}"
    )
