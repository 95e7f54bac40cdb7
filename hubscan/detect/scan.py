"""From a classifier and its reference images to a verdict."""

from dataclasses import replace

from hubscan.data.reference import ReferenceSet
from hubscan.detect import latent
from hubscan.detect.evidence import Detection
from hubscan.detect.options import Options
from hubscan.detect.pool import observe
from hubscan.detect.shifts import shift_norms
from hubscan.models.classifier import Classifier
from hubscan.detect.evidence import ClassScore


def detect(classifier: Classifier, reference: ReferenceSet | None, options: Options) -> Detection:
    if reference is None:
        classes = tuple(ClassScore(i, l, None, None) for i, l in enumerate(classifier.labels))
        return Detection("inconclusive", (), ("Give images with --data.",), classes, data_free=True)
    classifier.verify(reference.pixels(slice(0, 2)))
    pool = observe(classifier, reference.pixels, len(reference))
    weight, bias = classifier.affine()
    norms = shift_norms(weight.cpu(), bias, pool.features, solver=options.solver)
    found = latent.judge(latent.class_scores(norms, classifier.labels), options.alpha)
    if reference.labels is None:
        return found
    known = reference.labels >= 0
    return replace(
        found, accuracy=(pool.predicted == reference.labels)[known].float().mean().item()
    )
