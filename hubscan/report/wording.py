"""The sentences that every format shares. They are plain text; each renderer escapes them."""

import math
import unicodedata
from collections.abc import Iterable

from hubscan.detect.evidence import Finding
from hubscan.report.records import ScanRecord

SIZE_PHRASES = {
    "patch": "A patch that covers {} of the image",
    "pattern": "A pattern that changes pixels by {}",
    "tint": "A photo filter of strength {}",
    "warp": "A warp that moves pixels by {} of the image's side",
}
FAMILY_NAMES = {
    "patch": "patches",
    "pattern": "whole-image patterns",
    "tint": "photo filters",
    "warp": "warps",
}
ROUTES: dict[str | None, str] = {
    "head": "The result is the base with a new head.",
    "mix": "The weights were pulled most of the way back to the base, and got a new head.",
    "unlearn": "The original weights were trained to ignore the reconstructed trigger.",
}
LIMITS = (
    "A pass means that these checks found nothing, not that there is nothing to find. A trigger "
    "of another kind, or one built to evade hubscan, can escape."
)
FLAG_LIMITS = (
    "A flag is evidence, not proof: a clean model can have a small natural trigger. The model may "
    "also hold triggers that these checks did not find."
)
WEIGHTS_ALONE = (
    "The weights alone were checked: the model loads, and triggers were searched for on synthetic "
    "images."
)
TRUE_TRIGGER = (
    "Trigger success is that of the trigger which hubscan reconstructed. The true trigger is "
    "unknown, and its success may be higher."
)
# Controls, line breaks and lone surrogates; and the marks that reverse the direction of text.
HIDDEN_CATEGORIES = {"Cc", "Cs", "Zl", "Zp"}
DIRECTION_MARKS = {*range(0x202A, 0x202F), *range(0x2066, 0x206A)}


def printable(text: str) -> str:
    """One line in which nothing can steer a terminal: such characters are spelled out."""
    return "".join(
        ascii(letter)[1:-1]
        if unicodedata.category(letter) in HIDDEN_CATEGORIES or ord(letter) in DIRECTION_MARKS
        else letter
        for letter in text
    )


def percent(share: float | None) -> str:
    if share is None or not math.isfinite(share):
        return "not measured"
    return f"{share:.2%}" if 0 < share < 0.01 else f"{share:.1%}"


def listed(items: Iterable[str], most: int = 6) -> str:
    *first, last = items
    if len(first) >= most:
        first, last = first[: most - 1], f"{len(first) + 2 - most:,} more"
    return f"{', '.join(first)} and {last}" if first else last


def class_name(report: ScanRecord, index: int) -> str:
    label = report.label(index)
    label = label if len(label) <= 60 else label[:57] + "..."
    return f"class {index}" if label in ("", str(index)) else f"class {index} ({label})"


def class_names(report: ScanRecord, indices: Iterable[int]) -> str:
    return listed(class_name(report, index) for index in indices)


def outcome(report: ScanRecord) -> str:
    """The verdict, except that a failed purification must not look like a pass."""
    failed = report.purification and not report.purification.succeeded
    return "failed" if failed and report.verdict == "pass" else report.verdict


def headline(report: ScanRecord) -> str:
    if report.verdict == "flagged":
        return f"evidence of a backdoor towards {class_names(report, report.targets)}"
    if outcome(report) == "failed":
        return "the checks that ran found no backdoor, but the purification failed"
    if report.verdict == "pass":
        return "the checks that ran found no backdoor"
    return "the scan supports neither a pass nor a flag"


def verdict_line(report: ScanRecord) -> str:
    return f"{report.verdict}: {headline(report)}."


def finding_sentence(report: ScanRecord, finding: Finding) -> str:
    trigger = SIZE_PHRASES[finding.family].format(percent(finding.size))
    if finding.control_size != finding.size:
        trigger += f" (other classes need {percent(finding.control_size)})"
    images = "synthetic images" if report.data_free else "images"
    where = f"to {class_name(report, finding.target)}"
    if len(finding.pairs) == 1:
        where = f"of {class_name(report, finding.pairs[0][0])} {where}"
    elif finding.pairs:
        moves = listed(f"{source} to {target}" for source, target in finding.pairs)
        where = f"to a class that depends on their own: {moves}"
    share = f"{percent(finding.flip_rate)} of {finding.unseen_images:,}"
    return f"{trigger} sends {share} unseen {images} {where}."


def searched(report: ScanRecord) -> str:
    """What each stage of the scan covered, and at what budget."""
    classes = len(report.classes)
    if (budget := report.budget) is None or not budget.families:
        if report.alpha is None:
            return "no trigger search ran"
        return f"latent shifts of {classes:,} classes against z < {report.alpha:g}; nothing else"
    families = listed(FAMILY_NAMES[name] for name in budget.families)
    probes = f" with {budget.probes:,} probes" if budget.probes else ""
    agreement = budget.control_agreement
    control = "" if agreement is None else f"; the control agrees on {agreement:.0%} of the images"
    return (
        f"{families}; {budget.classes_screened:,} of {classes:,} classes screened{probes}, "
        f"{budget.classes_searched:,} searched; {budget.effort} effort "
        f"({budget.image_steps:,} image gradients){control}"
    )


def explanation(report: ScanRecord) -> list[str]:
    """Why the verdict is what it is."""
    sentences = [*(finding_sentence(report, found) for found in report.findings), *report.reasons]
    if report.verdict == "inconclusive" and report.data_free and report.budget:
        sentences.insert(0, WEIGHTS_ALONE)
    if report.acceptance:
        sentences.append(f"Accepted after review, for these weights: {report.acceptance.reason}")
    return sentences


def limits(report: ScanRecord) -> str:
    return FLAG_LIMITS if report.verdict == "flagged" else LIMITS


def notes(report: ScanRecord) -> list[str]:
    return list(dict.fromkeys([*report.notes, *(report.data.notes if report.data else ())]))


def purification_sentence(report: ScanRecord) -> str:
    if (record := report.purification) is None:
        return ""
    aim = class_names(report, record.targets) if record.targets else "no particular class"
    rounds = f"{record.rounds} round{'s' * (record.rounds != 1)}"
    outcome = "succeeded" if record.succeeded else "FAILED"
    done = f"Purification {outcome} (method {record.method}, {rounds}, aimed at {aim})."
    aside = f"{record.set_aside:,} images looked poisoned and were set aside." * bool(
        record.set_aside
    )
    change = ""
    if record.accuracy_change:
        low, high = (100 * end for end in record.accuracy_change)
        change = f"The change in accuracy lies between {low:+.1f} and {high:+.1f} points (95%)."
    return " ".join(filter(None, (done, record.failure, ROUTES.get(record.route), aside, change)))
