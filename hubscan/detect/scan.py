"""From a classifier and its reference images to a verdict."""

import time
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from hubscan import progress
from hubscan.data.reference import ReferenceSet
from hubscan.detect.evidence import ClassScore, Detection
from hubscan.detect.fitness import too_few, too_narrow, wrong_labels
from hubscan.detect.latent import rule as latent
from hubscan.detect.latent.shifts import shift_norms
from hubscan.detect.memory.gauges import find_gauges
from hubscan.detect.memory.read import expected_work
from hubscan.detect.options import Options
from hubscan.detect.pool import Pool, is_small, observe
from hubscan.detect.smallest import examine as small_examine
from hubscan.detect.smallest import judge as small_judge
from hubscan.detect.smallest.plan import PLANS as SMALL_PLANS
from hubscan.detect.taps import NO_TAPS, find_taps
from hubscan.detect.triggers.runner import Runner
from hubscan.detect.triggers.synthetic import stand_ins
from hubscan.detect.verdict.examine import examine
from hubscan.detect.verdict.judge import judge
from hubscan.detect.verdict.plan import PLANS
from hubscan.models.classifier import Classifier
from hubscan.models.fast import accelerated, in_bfloat16


def detect(
    classifier: Classifier,
    reference: ReferenceSet | None,
    options: Options,
    base: Classifier | None = None,
) -> Detection:
    """`base` is the classifier with the weights that it had before it was fine-tuned."""
    if reference is None and options.method == "latent":
        classes = tuple(ClassScore(i, name, None, None) for i, name in enumerate(classifier.labels))
        reason = "The latent method needs images. Give some with --data."
        return Detection("inconclusive", (), (reason,), classes, data_free=True)
    example = classifier.probe if reference is None else reference.pixels(slice(0, 2))
    classifier.verify(example)
    model = accelerated(classifier)
    if reference is not None and options.method == "latent":
        return _latent(model, reference, options)
    return _auto(model, reference, options, base, example)


def _latent(model: Classifier, reference: ReferenceSet, options: Options) -> Detection:
    pool = observe(model, reference.pixels, len(reference))
    classes = latent.class_scores(_norms(model, pool, options), model.labels)
    accuracy = pool.accuracy(reference.labels)
    if unfit := too_few(len(pool)) or wrong_labels(accuracy, len(classes)):
        return Detection("inconclusive", (), (unfit,), classes, accuracy)
    return replace(latent.judge(classes, options.alpha), accuracy=accuracy)


def _auto(
    model: Classifier,
    reference: ReferenceSet | None,
    options: Options,
    base: Classifier | None,
    example: Tensor,
) -> Detection:
    small, effort, data_free = is_small(example.shape), options.effort, reference is None
    plan = SMALL_PLANS[effort] if small else PLANS[effort]
    generator, quick = torch.Generator().manual_seed(options.seed), in_bfloat16(model, example)
    source: Callable[[Tensor], Tensor]
    if reference is None:
        synthetic = stand_ins(Runner(quick, example.shape), plan.synthetic, generator)
        source, count = synthetic.__getitem__, plan.synthetic
    else:
        source, count = reference.pixels, min(plan.images, len(reference))
    base = None if small or data_free else base and accelerated(base)
    taps = find_taps(model) if small else NO_TAPS if data_free else find_gauges(model, base)
    started = time.monotonic()
    pool = observe(model if small else quick, source, count, taps)
    seconds_each = (time.monotonic() - started) / count
    norms = _norms(model, pool, options)
    classes = latent.class_scores(norms, model.labels)
    accuracy = None if reference is None else pool.accuracy(reference.labels)
    if not data_free and (unfit := _unfit(pool, accuracy)):
        return Detection("inconclusive", (), (unfit,), classes, accuracy)

    work = plan.total_work(len(classes)) + expected_work(taps, base is not None)
    progress.estimate(seconds_each * (work + count * (base is not None)))
    if small:
        sizes = small_examine.examine(
            model, quick, pool, norms, SMALL_PLANS[effort], generator, data_free=data_free
        )
        found = small_judge.judge(sizes, classes, effort, data_free=data_free)
    else:
        gains = examine(model, quick, base, pool, PLANS[effort], generator)
        found = judge(gains, classes, effort, data_free=data_free)
    reasons = found.reasons
    if reference is not None and count < len(reference):
        reasons += (f"At this image size and effort the scan uses {count:,} of the images.",)
    return replace(found, reasons=reasons, accuracy=accuracy, data_free=data_free)


def _norms(model: Classifier, pool: Pool, options: Options) -> Tensor:
    weight, bias = (part.cpu() for part in model.affine())
    return shift_norms(weight, bias, pool.features, solver=options.solver)


def _unfit(pool: Pool, accuracy: float | None) -> str | None:
    classes = pool.logits.shape[1]
    wrong = too_few(len(pool)) or wrong_labels(accuracy, classes)
    return wrong or too_narrow(pool.predicted, classes)
