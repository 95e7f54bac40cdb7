"""From a classifier and its images to a verdict."""

import time
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch

from hubscan import progress
from hubscan.data.generic_photographs import generic_photographs
from hubscan.data.reference import ReferenceSet
from hubscan.data.summary import USUAL_IMAGES
from hubscan.detect.evaluation_set import is_small, observe
from hubscan.detect.evidence import ClassScore, Detection
from hubscan.detect.examine import Examination
from hubscan.detect.explain import explain
from hubscan.detect.fitness import too_few, unfit, wrong_labels
from hubscan.detect.latent import rule as latent
from hubscan.detect.options import Options
from hubscan.detect.projection import projected
from hubscan.detect.proposers import Candidate
from hubscan.detect.relatedness import set_aside
from hubscan.detect.runner import Runner
from hubscan.detect.scan import Scan
from hubscan.detect.traces.channels import Channels, find_channels
from hubscan.detect.training_set import TrainingSet
from hubscan.models.classifier import Classifier
from hubscan.models.fast import accelerated, in_bfloat16

# The usual number of images serves the searches, unless that leaves a class fewer than FOR_A_CLASS.
# A comparison with BatchNorm statistics needs more.
FOR_A_CLASS, FOR_STATISTICS, MOST_IMAGES = 5, 300, 2000
# About what a scan that finds nothing costs, in forward passes. It only serves the time estimate.
PASSES, PASSES_SMALL = 1500, 24_000


class Result(NamedTuple):
    detection: Detection
    candidates: tuple[Candidate, ...] = ()
    """The trigger behind each of the detection's `searches`."""


def detect(
    classifier: Classifier,
    images: ReferenceSet | None,
    options: Options,
    base: Classifier | None = None,
    training: TrainingSet | None = None,
    earlier_version: bool = False,
) -> Result:
    """`base` is the classifier with the weights that it had before it was fine-tuned.

    Without `images`, or where they are too few or not of the task, generic photographs stand in.
    Small images are taken as they are, since their models are often unsure on their own task.
    """
    if options.method == "latent":
        return Result(_latent(classifier, images, options))
    scan = open_scan(classifier, images, options, base, training, earlier_version)
    accuracy = None if images is None else scan.images.accuracy(images.labels)
    why_generic = () if images is None or scan.small else set_aside(scan, images.labels)
    if why_generic:
        training = None if training and training.images is images else training
        scan = open_scan(classifier, None, options, base, training, earlier_version)
    classes = latent.standardised(scan.shifts, classifier.labels)
    if not (scan.generic or scan.obeys_poison) and (reason := unfit(scan.images, accuracy)):
        return Result(Detection("inconclusive", (), (reason,), classes, accuracy))
    examination = Examination(scan)
    found = explain(examination, examination.run(), classes)
    found = replace(found, accuracy=accuracy, reasons=(*why_generic, *found.reasons))
    return Result(found, tuple(result.candidate for result in examination.results))


def open_scan(
    classifier: Classifier,
    images: ReferenceSet | None,
    options: Options,
    base: Classifier | None = None,
    training: TrainingSet | None = None,
    earlier_version: bool = False,
) -> Scan:
    """Runs the model once over the images, less any that are known to be poison."""
    if (small := is_small(classifier.probe.shape)) or images is None:
        # A base shows what the model learnt beyond the images. Beyond generic ones lies its task,
        # and a model of small images has seldom kept much of any base.
        base, earlier_version = None, False
    project = partial(projected, classifier, base) if base else None
    exact, base = _prepared(classifier, images), base and accelerated(base)
    example = classifier.probe if images is None else images.pixels(slice(0, 2))
    fast = Runner(in_bfloat16(exact, example), example.shape)
    if generic := images is None:
        # A plain module that takes images as they come may still run at their size alone.
        view = replace(classifier.preprocessing, size=(example.shape[2], example.shape[3]))
        images = generic_photographs(view, options.seed, USUAL_IMAGES)
    assert images is not None
    rows = training.honest_rows(images) if training else torch.arange(len(images))
    channels = find_channels(exact, None if earlier_version else base)
    if small or options.effort == "thorough":
        rows = rows[:MOST_IMAGES]
    elif isinstance(channels, Channels) and channels.tuned:
        rows = rows[:FOR_STATISTICS]
    else:
        rows = rows[: min(max(USUAL_IMAGES, FOR_A_CLASS * exact.num_classes), FOR_STATISTICS)]
    started = time.monotonic()
    observed = observe(fast.classifier, images.pixels, rows, channels)
    progress.estimate(
        (time.monotonic() - started) / len(rows) * (PASSES_SMALL if small else PASSES)
    )
    runners = fast, Runner(exact, example.shape)
    return Scan(*runners, base, project, observed, options, training, generic, earlier_version)


def _prepared(classifier: Classifier, images: ReferenceSet | None) -> Classifier:
    classifier.verify(classifier.probe if images is None else images.pixels(slice(0, 2)))
    return accelerated(classifier)


def _latent(classifier: Classifier, images: ReferenceSet | None, options: Options) -> Detection:
    if images is None:
        classes = tuple(ClassScore(i, name, None, None) for i, name in enumerate(classifier.labels))
        reason = "The latent method needs images. Give some with --data."
        return Detection("inconclusive", (), (reason,), classes, data_free=True)
    model = _prepared(classifier, images)
    observed = observe(model, images.pixels, torch.arange(len(images)))
    classes = latent.class_scores(model, observed.features, options.solver)
    accuracy = observed.accuracy(images.labels)
    if lacking := too_few(len(observed)) or wrong_labels(accuracy, len(classes)):
        return Detection("inconclusive", (), (lacking,), classes, accuracy)
    return replace(latent.judge(classes, options.alpha), accuracy=accuracy)
