"""From a classifier of small images to a verdict."""

import time
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from hubscan import progress
from hubscan.data.reference import ReferenceSet
from hubscan.detect.evaluation_set import observe
from hubscan.detect.evidence import Detection
from hubscan.detect.fitness import unfit
from hubscan.detect.latent.rule import class_scores
from hubscan.detect.layers import find_taps
from hubscan.detect.options import Options
from hubscan.detect.proposers import Candidate
from hubscan.detect.runner import Runner
from hubscan.detect.smallest.examine import examine
from hubscan.detect.smallest.judge import judge
from hubscan.detect.smallest.plan import PLANS
from hubscan.detect.smallest.synthetic import synthetic
from hubscan.models.classifier import Classifier
from hubscan.models.fast import in_bfloat16


def detect_small(
    model: Classifier, images: ReferenceSet | None, options: Options
) -> tuple[Detection, tuple[Candidate, ...]]:
    plan, data_free = PLANS[options.effort], images is None
    generator = torch.Generator().manual_seed(options.seed)
    example = model.probe if images is None else images.pixels(slice(0, 2))
    fast = in_bfloat16(model, example)
    source: Callable[[Tensor], Tensor]
    if images is None:
        made = synthetic(Runner(fast, example.shape), plan.synthetic, generator)
        source, count = made.__getitem__, plan.synthetic
    else:
        source, count = images.pixels, min(plan.images, len(images))
    started = time.monotonic()
    observed = observe(model, source, torch.arange(count), find_taps(model))
    seconds_each = (time.monotonic() - started) / count
    classes = class_scores(model, observed.features, options.solver)
    accuracy = None if images is None else observed.accuracy(images.labels)
    if not data_free and (reason := unfit(observed, accuracy)):
        return Detection("inconclusive", (), (reason,), classes, accuracy), ()
    progress.estimate(seconds_each * plan.total_work(len(classes)))
    norms = torch.tensor([torch.inf if c.shift_norm is None else c.shift_norm for c in classes])
    evidence = examine(model, fast, observed, norms, plan, generator, data_free=data_free)
    found = judge(evidence, classes, options.effort, data_free=data_free)
    return replace(found, accuracy=accuracy, data_free=data_free), evidence.candidates()
