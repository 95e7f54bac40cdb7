"""The one thing to run next: for whoever ran the scan, or for the readers of a card."""

import glob
from typing import Any, NamedTuple

from hubscan.data.summary import USUAL_IMAGES, DataSummary
from hubscan.detect.reasons import ASK_FOR_IMAGES
from hubscan.report.formats.commands import command, is_live, repeat_command
from hubscan.report.reasons import EARLIER_VERSION, decider
from hubscan.report.records import ScanRecord

FORMS = "a folder or a Hub dataset id"
OTHER_IMAGES: dict[str, Any] = {
    "data": "IMAGES",
    "split": None,
    "image_column": None,
    "label_column": None,
}
HOLD = "Do not publish or deploy these weights yet."


class Step(NamedTuple):
    advice: str
    command: str
    otherwise: str = ""


def next_step(report: ScanRecord) -> Step | None:
    """None where nothing is left to do, or where the reasons name a remedy outside hubscan."""
    if report.acceptance or report.purification:
        return None
    asks = any(ASK_FOR_IMAGES in reason for reason in report.reasons)
    if asks or report.data_free or report.data is None:
        return _with_images(report)
    if report.settings.method == "latent":
        confirm = command("check", report, method="auto", alpha=None)
        advice = "This rule is often wrong. To search for the trigger itself:"
        return Step(advice, confirm or "hubscan.check(model, data)")
    if report.verdict == "flagged":
        return _after_a_flag(report)
    if report.verdict == "pass":
        return _to_publish(report)
    return _to_decide(report) if report.doubted else _past_an_obstacle(report)


def step_for_readers(report: ScanRecord) -> Step | None:
    """A card's readers have what is on the Hub, and none of the publisher's folders."""
    changes: dict[str, Any] = {}
    if report.base and not report.base.commit:
        changes["base"] = None
    if (report.training or report.settings.train_data) and not _on_the_hub(report.training):
        changes["train_data"] = None
    if not _on_the_hub(report.data):
        changes |= OTHER_IMAGES
    where = ", in a copy of the model's folder" if report.model.name == "." else ""
    if not changes:
        advice, line = f"To repeat the scan{where}:", repeat_command(report)
    else:
        images = f"with {USUAL_IMAGES} or more images of its task as IMAGES"
        advice = f"To scan the model yourself{where}{f', {images}' * ('data' in changes)}:"
        line = command("check", report, **changes)
    return Step(advice, line) if line else None


def _on_the_hub(images: DataSummary | None) -> bool:
    return bool(images and images.commit)


def _with_images(report: ScanRecord) -> Step:
    aim = f"{HOLD} To confirm the flag" if report.verdict == "flagged" else "To get a verdict"
    most = max(report.settings.max_images, USUAL_IMAGES)
    if line := command("check", report, pinned=False, max_images=most, **OTHER_IMAGES):
        images = f"{USUAL_IMAGES} or more images of the task, in {FORMS}"
        return Step(f"{aim}, where IMAGES are {images}:", line)
    return Step(f"{aim}, with images of the task as data:", "hubscan.check(model, data)")


def _after_a_flag(report: ScanRecord) -> Step:
    if any(group.flags for group in report.poison):
        return Step(
            f"{HOLD} To see every poisoned image, and get the data without them to train on:",
            _trace(report),
            "If you cannot train again, hubscan purify takes the same model and images.",
        )
    nothing = (
        "No poison stands out in the training set. hubscan trace with --target "
        f"{report.targets[0]} ranks its images all the same."
    )
    advice = f"{HOLD} To remove the backdoor:"
    return Step(advice, _purify(report), nothing if report.training and not report.poison else "")


def _trace(report: ScanRecord) -> str:
    settings, images = report.settings, report.training or report.data
    assert images is not None
    is_data = report.data and report.data.origin == images.origin
    data = settings.train_data or (settings.data if is_data else None)
    # Neither result may lie in an input.
    place = "../" if "." in (report.model.name, data) else ""
    results = "--output", f"{place}suspects.html", "--clean-copy", f"{place}clean-data"
    line = data and command("trace", report, *results, data=data, split=images.split)
    return line or 'hubscan.trace(model, training_set, clean_copy="clean-data").suspects'


def _purify(report: ScanRecord, targets: tuple[int, ...] = ()) -> str:
    """Purify starts with a scan of its own, which must find what this one found.

    A base that may share the backdoor is left out. That changes the scan, so targets are named.
    """
    changes: dict[str, Any] = {}
    if EARLIER_VERSION in report.notes:
        changes, targets = {"base": None}, targets or report.targets
    words = (word for target in targets for word in ("--target", str(target)))
    argument = f", target={list(targets)}" if targets else ""
    return command("purify", report, *words, **changes) or f"hubscan.purify(model, data{argument})"


def _to_decide(report: ScanRecord) -> Step:
    target = report.doubted[0]
    otherwise = f"Without it, purify with --target {target} removes what may be there."
    match decider(report):
        case "training-set":
            line = command("check", report, train_data="TRAINING_SET")
            line = line or "hubscan.check(model, data, train_data=training_set)"
            return Step(
                "To decide it, with the images that the model was trained on:", line, otherwise
            )
        case "base":
            line = command("check", report, base="BASE") or "hubscan.check(model, data, base=base)"
            return Step("To decide it, with the pretrained model's id or folder:", line, otherwise)
    return Step("To remove what may be there:", _purify(report, (target,)))


def _past_an_obstacle(report: ScanRecord) -> Step | None:
    if files := [glob.escape(file.path) for file in report.model.unscanned if not file.skipped]:
        advice = "For a verdict that leaves out what could not be scanned:"
        line = command("check", report, skip_weights=(*report.settings.skip_weights, *files))
        if all(file.verdict == "pass" for file in report.model.weights):
            return Step(advice, line) if line else None
    line = command("check", report, pinned=False)
    return Step("Once that is mended:", line or "hubscan.check(model, data)")


def _to_publish(report: ScanRecord) -> Step | None:
    """A card speaks for a whole stored model."""
    model = report.model
    if is_live(report) or model.unscanned or model.repo_id not in (None, model.name):
        return None
    how = "--push" if model.repo_id else "--write-card"
    line = command("check", report, how, pinned=False) or "hubscan.write_card(report, folder)"
    return Step("If the model is yours, this puts the result on its card:", line)
