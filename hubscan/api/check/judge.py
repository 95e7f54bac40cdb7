"""Judges one set of weights, and writes down what was judged."""

import platform
from dataclasses import replace
from importlib import metadata

from hubscan.api.case import Case
from hubscan.detect.evidence import Detection, Verdict
from hubscan.detect.scan import detect
from hubscan.report.records import ModelRecord, WeightFile
from hubscan.report.report import Report
from hubscan.version import __version__


def judge(case: Case) -> Report:
    detection = detect(
        case.subject.classifier, case.images.reference, case.job.settings, case.base.classifier
    )
    return describe(detection, case)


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
            model, repo_id=source.repo_id, revision=source.revision, commit=source.commit
        )
    libraries = ("torch", classifier.library)
    return Report(
        **vars(detection),
        model=model,
        data=None if images.reference is None else images.reference.summary,
        preprocessing=classifier.preprocessing.describe(),
        settings=replace(case.job.settings, data=images.data, base=base.address),
        base=base.record,
        versions={"hubscan": __version__, "python": platform.python_version()}
        | {name: metadata.version(name) for name in libraries},
        notes=(*(source.notes if source else ()), *images.notes, *base.notes),
    )


def weight_files(hashes: dict[str, str], verdict: Verdict) -> tuple[WeightFile, ...]:
    return tuple(WeightFile(path, sha256, verdict) for path, sha256 in hashes.items())
