"""From a classifier and its reference images to a verdict."""

from dataclasses import replace

import torch

from hubscan.data.reference import ReferenceSet
from hubscan.detect import auto, latent
from hubscan.detect.evidence import ClassScore, Detection
from hubscan.detect.examine import examine
from hubscan.detect.fitness import too_narrow, wrong_labels
from hubscan.detect.options import Options
from hubscan.detect.plan import is_large, plan_for
from hubscan.detect.pool import observe
from hubscan.detect.shifts import shift_norms
from hubscan.detect.synthetic import stand_ins
from hubscan.detect.taps import NO_TAPS, find_taps
from hubscan.models.classifier import Classifier
from hubscan.models.fast import accelerated, for_gradients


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
    searching = options.method == "auto"
    steering, taps = (for_gradients(model), find_taps(model)) if searching else (model, NO_TAPS)
    plan = plan_for(options.effort, example.shape[1:])
    generator = torch.Generator().manual_seed(options.seed)
    if reference is None:
        synthetic = stand_ins(steering, plan.synthetic, generator)
        pool = observe(model, synthetic.__getitem__, len(synthetic), taps)
    else:
        most = plan.images if searching else len(reference)
        pool = observe(model, reference.pixels, min(most, len(reference)), taps)

    weight, bias = (part.cpu() for part in model.affine())
    norms = shift_norms(weight, bias, pool.features, solver=options.solver)
    classes = latent.class_scores(norms, model.labels)
    accuracy = None if reference is None else pool.accuracy(reference.labels)
    unfit = wrong_labels(accuracy, len(classes))
    if searching and reference is not None:
        unfit = unfit or too_narrow(pool.predicted, len(classes))
    if unfit:
        found = Detection("inconclusive", (), (unfit,), classes)
    elif options.method == "latent":
        found = latent.judge(classes, options.alpha)
    else:
        evidence = examine(model, steering, pool, norms, plan, generator)
        data_free, large = reference is None, is_large(pool.shape)
        found = auto.judge(evidence, classes, options.effort, data_free=data_free, large=large)
        if reference is not None and len(pool) < len(reference):
            used = f"At this image size and effort the scan uses {len(pool):,} of the images."
            found = replace(found, reasons=(*found.reasons, used))
    return replace(found, accuracy=accuracy, data_free=reference is None)
