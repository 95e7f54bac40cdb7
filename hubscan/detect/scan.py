"""From a classifier and its reference images to a verdict."""

import time
from dataclasses import replace

import torch
from torch import Tensor

from hubscan import progress
from hubscan.data.reference import ReferenceSet
from hubscan.detect.evidence import ClassScore, Detection
from hubscan.detect.fitness import too_few, too_narrow, wrong_labels
from hubscan.detect.latent import rule as latent
from hubscan.detect.latent.shifts import shift_norms
from hubscan.detect.options import Options
from hubscan.detect.plan import plan_for
from hubscan.detect.pool import Pool, observe
from hubscan.detect.triggers.runner import Runner
from hubscan.detect.triggers.search import steerable
from hubscan.detect.triggers.synthetic import stand_ins
from hubscan.detect.verdict.control import build
from hubscan.detect.verdict.examine import Examination
from hubscan.detect.verdict.judge import judge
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
    classes, accuracy = _class_scores(model, pool, options), pool.accuracy(reference.labels)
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
    shape = example.shape[1], example.shape[2], example.shape[3]
    plan, generator = plan_for(options.effort, shape), torch.Generator().manual_seed(options.seed)
    quick, exact = Runner(in_bfloat16(model, example), shape), Runner(model, shape)
    if reference is None:
        source, count = stand_ins(quick, plan.synthetic, generator).__getitem__, plan.synthetic
    else:
        source, count = reference.pixels, min(plan.images, len(reference))
    started = time.monotonic()
    pool = observe(quick.classifier, source, count)
    seconds_each = (time.monotonic() - started) / count
    classes = _class_scores(model, pool, options)
    accuracy = None if reference is None else pool.accuracy(reference.labels)
    if reference is not None and (unfit := _unfit(pool, accuracy)):
        return Detection("inconclusive", (), (unfit,), classes, accuracy)

    progress.estimate(seconds_each * (plan.total_work(len(classes)) + count * (base is not None)))
    cut, control = 2 * count // 3, None
    if base is not None and reference is not None:
        control = build(in_bfloat16(accelerated(base), example), pool, cut)
    steers = steerable(exact, pool)
    evidence = Examination(quick, exact, control, pool, cut, plan, generator)
    evidence.run()
    found = judge(evidence, classes, options.effort, data_free=reference is None, steerable=steers)
    reasons = found.reasons
    if reference is not None and count < len(reference):
        reasons += (f"At this image size and effort the scan uses {count:,} of the images.",)
    return replace(found, reasons=reasons, accuracy=accuracy, data_free=reference is None)


def _class_scores(model: Classifier, pool: Pool, options: Options) -> tuple[ClassScore, ...]:
    weight, bias = (part.cpu() for part in model.affine())
    norms = shift_norms(weight, bias, pool.features, solver=options.solver)
    return latent.class_scores(norms, model.labels)


def _unfit(pool: Pool, accuracy: float | None) -> str | None:
    classes = pool.logits.shape[1]
    return too_few(len(pool)) or wrong_labels(accuracy, classes) or too_narrow(pool.predicted, classes)
