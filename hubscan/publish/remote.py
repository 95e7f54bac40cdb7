"""Proposes a report, or purified weights with theirs, to the Hub repo that was scanned."""

import shutil
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from huggingface_hub import constants

from hubscan.errors import HubError, UsageError
from hubscan.hub.changes import Content
from hubscan.hub.push import Proposal, Push, Pushed
from hubscan.hub.snapshot import pin
from hubscan.hub.source import CARD, SETTINGS_FILES, survey
from hubscan.hub.weights import ADAPTER_CONFIG, is_weight_file, weight_files
from hubscan.publish.bundle import (
    TITLE,
    as_published,
    bundle,
    same_but_for_commit,
    with_purification,
)
from hubscan.publish.card import has_section
from hubscan.publish.files import refuse_changed
from hubscan.publish.folder import write_files
from hubscan.publish.stored import REPORT, is_report_file
from hubscan.report.formats.markdown import markdown
from hubscan.report.report import Report


def preflight(push: Push) -> None:
    readme = _stored(push, CARD)
    has_section(readme)
    try:
        card = readme.decode()
    except UnicodeDecodeError:
        raise UsageError(
            f"The README.md of {push.origin.repo_id} is not UTF-8, which a push needs. Convert it."
        ) from None
    _stored(push, REPORT)  # so that a failing Hub cannot stop the result from being kept
    push.preflight(card)


def push_report(push: Push, report: Report) -> Pushed:
    readme, stored = _stored(push, CARD), _stored(push, REPORT)
    report = with_purification(as_published(report, push.origin.repo_id), stored)
    # Otherwise every merge would change the commit, and so call for another pull request.
    earlier = same_but_for_commit(report, stored)
    files = bundle(earlier, readme) if earlier else {}
    if files.get(CARD) != readme:
        files = bundle(report, readme)
    description = markdown(report.without_pictures(), title=TITLE)
    proposal = Proposal(
        f"report a verdict of {report.verdict}", description, {**files}, is_report_file
    )
    kept = Path(constants.HF_ASSETS_CACHE, "hubscan", "unpushed", *push.origin.repo_id.split("/"))
    try:
        pushed = push.send(proposal)
    except HubError as error:
        where = "" if push.dry_run else _keep(files, kept)
        raise type(error)(f"{error}{where}") from None
    if not push.dry_run:
        shutil.rmtree(kept, ignore_errors=True)
    return pushed


def push_purified(push: Push, report: Report, folder: Path) -> Pushed:
    """`report` is the fresh check of the model saved in `folder`. All other weights are deleted."""
    if not (report.purification and report.purification.succeeded and report.verdict == "pass"):
        raise UsageError("The purified model did not pass its check, so nothing is published.")
    refuse_changed(report.model, survey(folder)[0])
    origin = push.origin
    name = f"{origin.repo_id}@{push.branch}" if push.branch else origin.repo_id
    report = as_published(report, name)
    report = replace(
        report,
        model=replace(report.model, repo_id=origin.repo_id, revision=push.branch, commit=None),
        notes=(*report.notes, f"These weights were purified from commit {origin.commit}."),
    )
    names = [*(file.path for file in report.model.weights), *SETTINGS_FILES]
    files: dict[str, Content] = {name: folder / name for name in names if (folder / name).is_file()}
    token = push.api.token if isinstance(push.api.token, str) else None
    old, _ = survey(f"hf://models/{origin.repo_id}", origin.commit, token)
    outdated = {*weight_files(old), *(n for n in old.files if Path(n).name == ADAPTER_CONFIG)}
    description = markdown(report.without_pictures(), title="Purified weights") + (
        "\nAll earlier weight files are deleted, exports to other formats included. "
        "They remain in the repo's history. Until this is merged, name its revision to scan it.\n"
    )
    try:
        return push.send(
            Proposal(
                "replace the weights with purified ones",
                description,
                files | bundle(report, _stored(push, CARD)),
                lambda path: is_weight_file(path) or is_report_file(path) or path in outdated,
            )
        )
    except HubError as error:
        raise type(error)(f"{error} The purified model is kept in {folder}.") from None


def _stored(push: Push, name: str) -> bytes:
    """A file of the scanned commit, or nothing."""
    snapshot = pin(push.api, push.origin.repo_id, push.origin.commit)
    snapshot.fetch([name])
    return (snapshot.folder / name).read_bytes() if name in snapshot.sizes else b""


def _keep(files: dict[str, bytes], folder: Path) -> str:
    with suppress(OSError, UsageError):
        folder.mkdir(parents=True, exist_ok=True)
        write_files(files, folder)
        return f" The card and the report are kept in {folder}."
    return ""
