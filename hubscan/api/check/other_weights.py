"""A repo can hold several sets of weights, and a loader may pick any. The worst verdict counts."""

import posixpath
from dataclasses import replace

from hubscan.api.case import Case
from hubscan.api.check.judge import judge, weight_files
from hubscan.api.job import Job
from hubscan.api.subject import Files, Subject, file_hashes, is_skipped
from hubscan.errors import DataError, ModelError
from hubscan.hub import weights
from hubscan.hub.source import SETTINGS_FILES, ModelSource, resolve
from hubscan.models.files.tensors import count_parts
from hubscan.models.load import load, same_weights
from hubscan.report.records import Unscanned
from hubscan.report.report import WORST_FIRST, Report
from hubscan.report.wording import listed

FOREIGN = "It holds no PyTorch weights."


def with_other_weights(first: Report, case: Case) -> Report:
    """Extends the report on one set of weights to everything else in the subject's source."""
    source, job = case.subject.source, case.job
    if source is None:
        return first
    scanned = {tuple(file.path for file in first.model.weights): first}
    reports, unscanned = [first], []
    for files in weights.all_weight_sets(source):
        if files in scanned:
            continue
        if source.weights_file or is_skipped(files[0], job):
            unscanned += [Unscanned(path, "It was left out on request.", True) for path in files]
            continue
        try:
            reports.append(_scan(files, source, scanned, case))
        except (ModelError, DataError) as error:
            unscanned += [Unscanned(path, str(error)) for path in files]
    for report in list(reports):
        try:
            reports += _further_parts(report, source, case)
        except ModelError as error:
            unscanned.append(Unscanned(report.model.weights[0].path, str(error)))
    for path in weights.foreign_weights(source):
        unscanned.append(
            Unscanned(path, FOREIGN, bool(source.weights_file) or is_skipped(path, job))
        )
    return _with_unscanned(_worst(reports), tuple(unscanned))


def _scan(files: Files, source: ModelSource, scanned: dict[Files, Report], case: Case) -> Report:
    """Weights that equal a set in `scanned` share its verdict."""
    hashes, job = file_hashes(source, files), case.job
    if own := _own_folder(posixpath.dirname(files[0]), source, job):
        inside = tuple(posixpath.relpath(path, posixpath.dirname(files[0])) for path in files)
        subject = Subject(source.name, load(own, inside).to(job.settings.device), hashes, source)
        return judge(case.about(subject).redrawn())
    for other, report in scanned.items():
        if same_weights(source, other, files):
            same = weight_files(hashes, report.verdict)
            return replace(report, model=replace(report.model, weights=same))
    subject = Subject(source.name, load(source, files).to(job.settings.device), hashes, source)
    scanned[files] = judge(case.about(subject))
    return scanned[files]


def _further_parts(first: Report, source: ModelSource, case: Case) -> list[Report]:
    """The other sets inside a training checkpoint, whose first set `first` is about."""
    hashes = {file.path: file.sha256 for file in first.model.weights}
    parts = range(1, count_parts(source.folder, tuple(hashes)))
    device = case.job.settings.device
    models = (load(source, tuple(hashes), part).to(device) for part in parts)
    return [judge(case.about(Subject(source.name, model, hashes, source))) for model in models]


def _own_folder(folder: str, source: ModelSource, job: Job) -> ModelSource | None:
    """The subfolder as a model of its own, if its config or preprocessing differs from the top."""
    if not folder or f"{folder}/config.json" not in source.files:
        return None
    if source.repo_id:
        address = posixpath.join("hf://", source.repo_id, source.subfolder, folder)
        own = resolve(address, source.commit, job.token)
    else:
        own = resolve(source.folder / folder)
    names = set(SETTINGS_FILES).intersection(own.files)
    alike = all(weights.peek(own.folder / n) == weights.peek(source.folder / n) for n in names)
    return None if alike else own


def _worst(reports: list[Report]) -> Report:
    ranked = sorted(reports, key=lambda report: WORST_FIRST.index(report.verdict))
    worst, first = ranked[0], reports[0]
    files = {file.path: file for report in ranked[::-1] for file in report.model.weights}
    order = dict.fromkeys(file.path for report in ranked for file in report.model.weights)
    worst = replace(worst, model=replace(worst.model, weights=tuple(map(files.__getitem__, order))))
    if worst.verdict == first.verdict:
        return worst
    path, usual = worst.model.weights[0].path, first.model.weights[0].path
    which = (
        f"a further set of weights inside {path}, which differs from its first"
        if path == usual
        else f"{path}, whose weights differ from those in {usual}"
    )
    reason = f"This verdict is on {which} ({first.verdict}). A loader may pick either."
    return replace(worst, reasons=(reason, *worst.reasons))


def _with_unscanned(report: Report, unscanned: tuple[Unscanned, ...]) -> Report:
    report = replace(report, model=replace(report.model, unscanned=unscanned))
    if not (open_files := [file for file in unscanned if not file.skipped]):
        return report
    paths, first = listed(file.path for file in open_files), open_files[0]
    why = f"{first.path}: {first.reason}" if open_files[1:] else first.reason
    problem = f"{paths} could not be scanned and may hold another model. {why}"
    if report.verdict != "pass":
        return replace(report, notes=(*report.notes, problem))
    remedy = (
        "The other weights passed. Remove what could not be scanned, or leave it out of the "
        "verdict with --skip-weights PATTERN."
    )
    return replace(report, verdict="inconclusive", reasons=(problem, remedy))
