"""Lets the model's own answers decide between readings of the labels that names cannot."""

from collections.abc import Callable
from dataclasses import replace
from itertools import islice
from shlex import quote

import numpy as np
import torch
from torch import Tensor

from hubscan import progress
from hubscan.data import gather, labels
from hubscan.data.collection import Collection, Request
from hubscan.data.readings import both_ways
from hubscan.models.preprocessing import Preprocessing

Predict = Callable[[Tensor], Tensor]
"""The model's class for each of some float NCHW images, which are on the CPU."""
IMAGES = 128
BATCH = 16


def settled(
    collection: Collection, preprocessing: Preprocessing, request: Request, predict: Predict | None
) -> Collection:
    """The first reading stays unless another is ahead by more than chance allows."""
    first = collection.labels
    if predict is None or not (first.rivals or first.doubtful):
        return collection
    rows, answers = _answers(collection, preprocessing, request, predict)
    if not rows:
        return collection
    right = {option: option.classes[rows] == answers for option in (first, *first.rivals)}
    leader = max(right, key=lambda option: right[option].sum())
    chosen = leader if _is_ahead(right[leader], right[first]) else first
    notes = chosen.notes
    if chosen.doubtful and not _beats_chance(chosen.classes[rows], answers):
        note = (
            f"The model does not agree with {chosen.source}, so no labels were used; "
            f"--label-column {quote(chosen.flag)} uses them."
        )
        return replace(collection, labels=labels.unlabelled(len(first.classes), note))
    if first.rivals:
        others = (option for option in right if option is not chosen)
        other = max(others, key=lambda option: right[option].sum())
        if chosen is not first or not _is_ahead(right[chosen], right[other]):
            shares = right[chosen].mean(), right[other].mean()
            why = ": the model agrees with {:.0%} of them, against {:.0%}".format(*shares)
            notes += (both_ways(chosen, other, why),)
    return replace(collection, labels=replace(chosen, notes=notes, rivals=()))


def _answers(
    collection: Collection, preprocessing: Preprocessing, request: Request, predict: Predict
) -> tuple[list[int], np.ndarray]:
    wanted = gather.sample(collection, replace(request, max_images=IMAGES))
    pairs = zip(wanted, gather.Reader(collection, preprocessing).read(wanted), strict=True)
    readable = ((row, image) for row, (_, image) in pairs if isinstance(image, Tensor))
    rows: list[int] = []
    answers: list[int] = []
    with progress.task("Matching the labels", len(wanted)) as advance, torch.no_grad():
        while batch := list(islice(readable, BATCH)):
            rows += [row for row, _ in batch]
            answers += predict(gather.stacked([image for _, image in batch])).tolist()
            advance(len(batch))
    return rows, np.array(answers)


def _is_ahead(one: np.ndarray, other: np.ndarray) -> bool:
    """A sign test on the images that only one of them gets right, at two standard deviations."""
    return bool(one.sum() - other.sum() > 2 * np.sqrt((one != other).sum()))


def _beats_chance(classes: np.ndarray, answers: np.ndarray) -> bool:
    chance = (classes[:, None] == answers).mean()
    spread = np.sqrt(chance * (1 - chance) / len(answers))
    return bool((classes == answers).mean() > chance + 2 * spread)
