"""A report's `reasons`: what was found, how sure that is, and what would decide a doubt."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal, TypeVar

from hubscan.data.summary import USUAL_IMAGES
from hubscan.detect.evidence import SMALL, TYPICAL, Input, PoisonedImages, Suspicion
from hubscan.detect.reasons import ASK_FOR_IMAGES
from hubscan.report.records import ScanRecord
from hubscan.report.wording import class_name, quoted, trigger_sentence

Record = TypeVar("Record", bound=ScanRecord)
Decider = Literal["training-set", "base", "a-look"]

SCANS: dict[Input, str] = {
    "training-set": "with the training set",
    "unseen-images": "without the training set",
    "few-images": f"with under {USUAL_IMAGES} images",
    "no-base": "without a base",
    "generic-images": "without images of the task",
    "small-images": "on small images",
    "small-generic-images": "without images of the task",
}
DECIDERS: dict[Decider, str] = {
    "training-set": "The training set would decide it, since poison shows there. "
    "Give it with --train-data.",
    "base": "The pretrained model that this one was fine-tuned from would decide it, since it "
    "shows which triggers come with the task. Name it with --base.",
    "a-look": "No further input would decide it. Look at the trigger, and unless you know it to be "
    "harmless, remove it with purify --target {target}.",
}
NO_TRIGGER = "No trigger that hubscan tried came near to working."
NATURAL = "Every model has weak spots that a search can find, and none of this one's stands out"
EARLIER_VERSION = (
    "The base is a fine-tune of the same task and may share a backdoor, so it could not vouch for "
    "the model. Name the pretrained model with --base."
)


def explained(report: Record) -> Record:
    """The detector's own reasons, which follow a rule or name an obstacle, stay among them."""
    own = [_labelled(report, reason) for reason in report.reasons]
    poison = [_poison(report, group) for group in report.poison]
    if own and report.suspicion and not (report.doubted or report.data_free):
        # Something stood in the scan's way, so its low score says nothing.
        return replace(report, reasons=(*own, *poison))
    sure = how_sure(report, report.suspicion) if report.suspicion else None
    sentences = (*_triggers(report), *poison, *own, sure, _lacking(report))
    return replace(report, reasons=tuple(filter(None, sentences)))


def decider(report: ScanRecord) -> Decider:
    """For a doubt: the strongest evidence that the scan did not have."""
    if report.training is None:
        return "training-set"
    lacks_base = report.base is None or EARLIER_VERSION in report.notes
    uses_base = report.suspicion and report.suspicion.kind not in SMALL
    return "base" if uses_base and lacks_base else "a-look"


def _labelled(report: ScanRecord, reason: str) -> str:
    return re.sub(r"\bclass (\d+)\b", lambda found: class_name(report, int(found[1])), reason)


def _triggers(report: ScanRecord) -> Iterator[str]:
    yield from (trigger_sentence(report, trigger) for trigger in report.triggers)
    if report.suspicion and report.verdict != "flagged" and not report.doubted:
        if not report.ranked_searches:
            yield NO_TRIGGER
        elif report.data_free:
            yield f"{NATURAL} on unrelated images."
        else:
            yield f"{NATURAL}. {_as_high(report.suspicion) or ''}".strip()


def _poison(report: ScanRecord, group: PoisonedImages) -> str:
    label = quoted(report, group.target)
    images = f"{group.images:,} {'training' if report.training else 'of the'} images in {label}"
    if group.kind == "shortcut":
        return (
            f"{images} share a mark that the other classes lack. They do belong in their class, "
            "so it may be an honest watermark, or poison that keeps its label."
        )
    poison = f"{images} look poisoned: they share a mark or a look that the other classes lack."
    tried = min(group.images, TYPICAL)
    which = f"the {tried} most typical" if tried < group.images else "them"
    calls = f"calls {round(group.learnt * tried) or 'none'} of {which} {label}"
    if group.flags:
        return f"{poison} The model has learnt this: it {calls}."
    return f"{poison} The model {calls}, but they could teach the next one that is trained on them."


def _as_high(suspicion: Suspicion) -> str | None:
    count, clean = suspicion.clean_as_high, suspicion.clean
    as_high = f"score{'s' * (count < 2)} as high"
    sentence = f"{count or 'None'} of the {clean:,} clean models that we measured {as_high}."
    return sentence if clean else None


def how_sure(report: ScanRecord, suspicion: Suspicion) -> str | None:
    """Nothing where no such models were measured."""
    if report.verdict == "flagged" or report.doubted:
        return _as_high(suspicion)
    if not suspicion.backdoors:
        return None
    scan = f"A scan like this, {SCANS[suspicion.kind]},"
    backdoors = f"of the {suspicion.backdoors:,} backdoors that we measured."
    if report.verdict == "pass":
        return f"{scan} let through {suspicion.backdoors_passed or 'none'} {backdoors}"
    return f"{scan} finds {suspicion.backdoors_caught or 'none'} {backdoors}"


def _lacking(report: ScanRecord) -> str | None:
    if report.verdict != "inconclusive" or report.settings.method == "latent":
        return None
    if report.data_free:
        return f"A full verdict needs images. {ASK_FOR_IMAGES}"
    return DECIDERS[decider(report)].format(target=report.doubted[0]) if report.doubted else None
