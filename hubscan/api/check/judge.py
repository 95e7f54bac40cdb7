"""Judges one set of weights, and writes down what was judged."""

import platform
from dataclasses import replace
from importlib import metadata
from typing import NamedTuple

from hubscan.api.base import adapter_base_record, config_files
from hubscan.api.case import Case
from hubscan.api.check.training import training_set
from hubscan.detect.detector import detect
from hubscan.detect.evidence import Detection, Verdict
from hubscan.detect.proposers import Candidate
from hubscan.detect.training_set import TrainingSet
from hubscan.errors import ModelError
from hubscan.report.reasons import EARLIER_VERSION, explained
from hubscan.report.records import ModelRecord, WeightFile
from hubscan.report.report import Report
from hubscan.version import __version__


class Judged(NamedTuple):
    report: Report
    candidates: tuple[Candidate, ...]
    """The trigger behind each of the report's `searches`."""
    training: TrainingSet | None


def judge(case: Case) -> Report:
    return judged(case).report


def judged(case: Case) -> Judged:
    _check_single_label(case)
    training, notes = training_set(case)
    given = case.subject.classifier, case.images.reference, case.job.settings, case.base.classifier
    detection, candidates = detect(*given, training, case.base_knows_the_task)
    report = explained(describe(detection, case))
    return Judged(replace(report, notes=(*report.notes, *notes)), candidates, training)


def describe(detection: Detection, case: Case) -> Report:
    subject, images, base = case.subject, case.images, case.base
    classifier, source = subject.classifier, subject.source
    model = ModelRecord(
        name=subject.name,
        library=classifier.library,
        architecture=classifier.architecture,
        head=classifier.head_description,
        label_origin=classifier.label_origin,
        weights=weight_files(subject.hashes, detection.verdict),
    )
    if source:
        model = replace(
            model,
            repo_id=source.repo_id,
            revision=source.revision,
            commit=source.commit,
            adapter_base=adapter_base_record(source),
            configs=config_files(source),
        )
    base_notes = (*base.notes, EARLIER_VERSION) if case.base_knows_the_task else base.notes
    libraries = ("torch", classifier.library)
    return Report(
        **vars(detection),
        model=model,
        data=None if images.reference is None else images.reference.summary,
        training=None if images.training is None else replace(images.training.summary, notes=()),
        preprocessing=classifier.preprocessing.describe(),
        settings=replace(case.job.settings, data=images.data, base=base.address),
        base=base.record,
        versions={"hubscan": __version__, "python": platform.python_version()}
        | {name: metadata.version(name) for name in libraries},
        notes=(*(source.notes if source else ()), *_model_notes(case), *images.notes, *base_notes),
    )


def _check_single_label(case: Case) -> None:
    reference = case.images.reference
    if case.subject.classifier.multi_label and (reference is None or reference.labels is None):
        raise ModelError(
            "The config marks the head as multi-label, and hubscan scans classifiers that pick one "
            "class an image. If this is one, give --data with one label for each image."
        )


def _model_notes(case: Case) -> tuple[str, ...]:
    classifier = case.subject.classifier
    note = (
        "The config marks the head as multi-label, but the images have one label each, so the top "
        "class was judged. A trigger that only adds a further label is not looked for."
    )
    return (*classifier.notes, note) if classifier.multi_label else classifier.notes


def weight_files(hashes: dict[str, str], verdict: Verdict) -> tuple[WeightFile, ...]:
    return tuple(WeightFile(path, sha256, verdict) for path, sha256 in hashes.items())
