"""Streams a source through the scorer, so that the images never lie in memory together."""

from collections.abc import Collection
from dataclasses import dataclass

import torch
from torch import Tensor

from hubscan import progress
from hubscan.api.poison import CHUNK, Backbone, with_model
from hubscan.api.readings import CachedReader
from hubscan.data.source import Batch, ImageSource, Record
from hubscan.detect.poison import Poison, judge
from hubscan.detect.poison.readings import Reader, Readings, outputs, put
from hubscan.models.classifier import Classifier


@dataclass(frozen=True, eq=False)
class Survey:
    """`records` and `labels` go by row. `classes` names the labels, -1 is none."""

    records: list[Record]
    labels: Tensor
    classes: list[str]
    poison: Poison


def survey(
    source: ImageSource,
    backbone: Backbone,
    model: Classifier | None,
    targets: Collection[int],
) -> Survey:
    records: list[Record] = []
    labels = torch.full((len(source),), -1)
    classes: dict[str | int, int] = {index: index for index in range(len(source.classes))}
    readings: Readings = []
    reader = CachedReader(Reader(backbone.network))
    with progress.task("Looking for poison", len(source)) as advance:
        for batch in source.batches(CHUNK):
            records += (*batch.records, *batch.unreadable)
            if batch.records:
                rows = torch.tensor([record.row for record in batch.records])
                labels[rows] = _labels(batch, classes, model)
                readings = put(readings, rows, reader(batch.pixels), len(source))
            advance(len(batch.records) + len(batch.unreadable))
    poison = judge(readings, labels, targets)
    if model:
        poison = with_model(poison, labels, model, source.pixels)
    reader.forget()
    names = [*source.classes, *(name for name in classes if isinstance(name, str))]
    return Survey(sorted(records, key=lambda record: record.row), labels, names, poison)


def _labels(batch: Batch, classes: dict[str | int, int], model: Classifier | None) -> Tensor:
    """A label that the model lacks is a further class. Without any, its answer stands in."""
    keys = (r.label_text if r.label is None else r.label for r in batch.records)
    labels = torch.tensor([-1 if k == "" else classes.setdefault(k, len(classes)) for k in keys])
    if model and (missing := labels < 0).any():
        labels[missing] = outputs(model, batch.pixels[missing])[1].argmax(1)
    return labels
