"""Gives every image of a source a score, a batch at a time."""

import torch
from torch import Tensor

from hubscan import progress
from hubscan.api.trace.survey import Survey
from hubscan.data.source import Batch, ImageSource, Record
from hubscan.detect.groups import Group
from hubscan.detect.pool import batch_size
from hubscan.detect.triggers.runner import Runner
from hubscan.report.traced import TracedImage

# Suspects score above a half. An image that merely fits its class badly scores up to this.
MOST_FOR_ODD = 0.4
# Log odds are divided by this, or most suspects would score 1.0000 and have no order.
SOFTENING = 10.0


def scored(source: ImageSource, found: Survey) -> tuple[tuple[TracedImage, ...], Tensor]:
    """The images, most suspicious first, and by row the class that each one counts in."""
    shape, images, classes = found.sample.whole.shape, [], source.labels.clone()
    model, base = Runner(found.model, shape), Runner(found.base, shape) if found.base else None
    with progress.task("Scoring every image", len(source)) as advance:
        for batch in source.batches(batch_size(shape)):
            images += [_image(record, None) for record in batch.unreadable]
            if batch.records:
                rows = [record.row for record in batch.records]
                classes[rows], scores = _scores(batch, classes[rows], model, base, found)
                pairs = zip(batch.records, scores.tolist(), strict=True)
                images += [_image(record, round(score, 4)) for record, score in pairs]
            advance(len(batch.records) + len(batch.unreadable))
    images.sort(key=lambda image: (image.score is None, -(image.score or 0), image.row))
    return tuple(images), classes


def _scores(
    batch: Batch, labels: Tensor, model: Runner, base: Runner | None, found: Survey
) -> tuple[Tensor, Tensor]:
    """Where an image has no label, the model's answer stands in."""
    features, logits, readings = model.tapped(batch.pixels, found.sample.whole.taps)
    classes = torch.where(labels >= 0, labels, logits.argmax(1))
    in_base = base.forward(batch.pixels)[0] if base else None
    fit = logits.softmax(1).gather(1, classes[:, None])[:, 0]
    if found.view and in_base is not None:
        answers = found.sample.answers
        for index in classes.unique():
            own = classes == index
            fit[own] = found.view.belonging(in_base[own], answers == index, answers < 0)
    scores = MOST_FOR_ODD * (1 - fit)
    for group in found.groups:
        if isinstance(group, Group):
            chance = (group.odds(features, in_base, readings) / SOFTENING).sigmoid()
        else:
            chance = (group.odds(batch.pixels) / SOFTENING).sigmoid()
        scores = torch.where(classes == group.target, scores.maximum(chance), scores)
    return classes, scores


def _image(record: Record, score: float | None) -> TracedImage:
    return TracedImage(record.row, record.path, record.label_text, score, (score or 0) > 0.5)
