"""Divides the reference images into those to train on and those to measure on."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from hubscan.data.reference import ReferenceSet
from hubscan.detect.clues import Clues
from hubscan.detect.fitness import near_chance
from hubscan.detect.pool import Pool, batch_size, is_small, observe
from hubscan.detect.taps import NO_TAPS, Taps
from hubscan.detect.triggers.runner import Runner
from hubscan.detect.triggers.search import UNTOUCHED
from hubscan.errors import DataError
from hubscan.models.classifier import Classifier
from hubscan.models.device import Batches
from hubscan.models.fast import in_bfloat16
from hubscan.repair.stamps import Stamp

FEWEST_IMAGES = 40
HELD_BACK = 0.25
MOST_STAMPED_PHOTOGRAPHS = 64


class Chance(NamedTuple):
    """What a model without the backdoor does, where the base gives one."""

    flipped: float | None = None
    """The share of images that obey a reconstructed trigger."""
    obeyed: float | None = None
    """The share of the images set aside that get the attacker's label."""


@dataclass(frozen=True)
class Holdout:
    """The pools hold the original model's view of the images.

    `answers` are indexed by the pools' `rows`: the label, or without one the original's answer.
    """

    whole: Pool
    training: Pool
    held_back: Pool
    set_aside: Pool
    answers: Tensor
    labelled: Tensor
    validated: bool = False
    """Whether the held-back images are the caller's validation set."""
    chance: Chance = field(default_factory=Chance)

    @property
    def small(self) -> bool:
        return is_small(self.whole.shape)

    @property
    def poison(self) -> tuple[Pool, Pool]:
        """The images set aside that a repair may learn to disown, and those that test it."""
        pool = self.set_aside
        if self.small:
            return pool.subset(slice(0)), pool
        return pool.subset(slice(1, None, 2)), pool.subset(slice(0, None, 2))

    @property
    def against(self) -> Literal["labels", "original"]:
        mostly = self.labelled[self.held_back.rows].float().mean() >= 0.5
        return "labels" if mostly else "original"

    @property
    def scored(self) -> Pool:
        """The images that accuracy is measured on."""
        return self.held_back.subset(self._countable(self.held_back))

    @property
    def can_cross_validate(self) -> bool:
        """Whether the training images are as fair a test as the held-back ones."""
        return not (self.validated or len(self.set_aside))

    @property
    def memorised(self) -> bool:
        """Images that hold poison are the original's training set, which it knows by heart."""
        return len(self.set_aside) > 0 and not self.validated

    @property
    def disguised(self) -> bool:
        """Whether accuracy is measured on altered copies."""
        return self.memorised and self.against == "labels" and not self.small

    def clues(self, model: Classifier, base: Classifier | None, draws: torch.Generator) -> Clues:
        """`model` is the copy that the pools were read in."""
        pool = self.whole
        quick = model if self.small else in_bfloat16(model, pool.pixels(torch.arange(2)))
        return Clues(Runner(quick, pool.shape), base, pool, self.answers, draws)

    def without(self, suspects: Tensor) -> "Holdout":
        """`suspects` masks the whole sample."""
        kept, held = (pool.subset(~suspects[pool.rows]) for pool in (self.training, self.held_back))
        if not (len(kept) and len(held)):
            raise DataError("Nearly all the images look poisoned. Give images that you trust.")
        return replace(self, training=kept, held_back=held, set_aside=self.whole.subset(suspects))

    def hits(self, classifier: Classifier) -> Tensor:
        pool = self.scored
        if self.disguised:
            return _predicted(classifier, pool, _mirrored_crop) == self._expected(pool)
        return _predicted(classifier, pool) == self._expected(pool)

    def paired_hits(self, rows: Tensor, predicted: Tensor) -> Tensor:
        """The original's hits among these images, above those of the `predicted` classes."""
        pool = self.whole.subset(rows)
        hits = torch.stack([pool.predicted, predicted]) == self._expected(pool)
        return hits[:, self._countable(pool)]

    def _countable(self, pool: Pool) -> Tensor:
        return self.labelled[pool.rows] | (self.against == "original")

    def _expected(self, pool: Pool) -> Tensor:
        return self.answers[pool.rows] if self.against == "labels" else pool.predicted

    def accuracy(self, classifier: Classifier) -> float:
        return self.hits(classifier).double().mean().item()

    def poison_success(self, classifier: Classifier) -> float | None:
        """The share of the images set aside that get the attacker's label."""
        if not len(pool := self.poison[1]):
            return None
        return (_predicted(classifier, pool) == self.answers[pool.rows]).double().mean().item()

    def success(self, classifier: Classifier, stamp: Stamp) -> float:
        """The share of held-back images from other classes that one trigger sends to its own."""
        pool, goals = self.held_back, stamp.aim.goals(self.held_back)
        rows = ((goals != UNTOUCHED) & (goals != self.answers[pool.rows])).nonzero()[:, 0]
        if not len(rows := rows if self.small else rows[:MOST_STAMPED_PHOTOGRAPHS]):
            return 0.0
        predicted = _predicted(classifier, pool.subset(rows), stamp.apply)
        return (predicted == goals[rows]).double().mean().item()


def hold_back(
    classifier: Classifier,
    reference: ReferenceSet,
    reserved: Sequence[int] = (),
    taps: Taps = NO_TAPS,
) -> Holdout:
    """Any stretch of a reference set spreads across the classes, so its end is a fair sample.

    `reserved` are rows of the source to hold back before those, the most needed first.
    """
    count = len(reference)
    if count < FEWEST_IMAGES:
        raise DataError(
            f"{count} images are too few to learn from and to measure the result. Give at least "
            f"{FEWEST_IMAGES}, and 2,000 if you can."
        )
    pool = observe(classifier, reference.pixels, count, taps)
    labels = _labels(reference)
    _require_fit(pool, labels)
    cut = count - round(HELD_BACK * count)
    need = {row: len(reserved) - place for place, row in enumerate(reserved)}
    order = torch.tensor([need.get(r, 0) for r in reference.source_rows.tolist()]).argsort(
        stable=True
    )
    return _divided(pool, labels, *(rows.sort().values for rows in (order[:cut], order[cut:])))


def with_validation(
    classifier: Classifier, reference: ReferenceSet, validation: ReferenceSet, taps: Taps = NO_TAPS
) -> Holdout:
    """Both form one sample, since a split of a poisoned set holds poison too."""
    known = set(_digests(validation))
    reference = reference.subset([i for i, d in enumerate(_digests(reference)) if d not in known])
    if (cut := len(reference)) < FEWEST_IMAGES:
        raise DataError(
            f"Only {cut} images are not among the validation images, which is too few to learn "
            f"from. Give at least {FEWEST_IMAGES}; --split names the training split."
        )

    def pixels(rows: Tensor) -> Tensor:
        late = rows >= cut
        both = torch.cat([reference.pixels(rows[~late]), validation.pixels(rows[late] - cut)])
        return both[late.int().argsort(stable=True).argsort()]

    pool = observe(classifier, pixels, cut + len(validation), taps)
    labels, parts = (
        torch.cat([_labels(reference), _labels(validation)]),
        pool.rows.tensor_split([cut]),
    )
    for rows in parts:
        _require_fit(pool.subset(rows), labels)
    return replace(_divided(pool, labels, *parts), validated=True)


def _digests(images: ReferenceSet) -> Iterator[bytes]:
    for batch in images.batches(64):
        yield from (hashlib.sha256(image.contiguous().numpy().data).digest() for image in batch)


def _labels(images: ReferenceSet) -> Tensor:
    return torch.full((len(images),), -1) if images.labels is None else images.labels


def _require_fit(pool: Pool, labels: Tensor) -> None:
    accuracy = pool.accuracy(labels)
    if accuracy is not None and near_chance(accuracy, pool.logits.shape[1]):
        raise DataError(
            f"The model's accuracy on these images is {accuracy:.1%}, near chance, so their labels "
            "cannot be trained on or measure any damage. Give images of the model's own task, or "
            "pass --label-column none."
        )


def _divided(pool: Pool, labels: Tensor, training: Tensor, held: Tensor) -> Holdout:
    kept, held_back, none = (pool.subset(rows) for rows in (training, held, held[:0]))
    answers = torch.where(labels >= 0, labels, pool.predicted)
    return Holdout(pool, kept, held_back, none, answers, labels >= 0)


def _mirrored_crop(pixels: Tensor) -> Tensor:
    height, width = pixels.shape[2:]
    crop = pixels[..., height // 12 : height - height // 24, width // 24 : width - width // 12]
    return F.interpolate(crop.flip(-1), (height, width), mode="bilinear")


@torch.no_grad()
def _predicted(
    classifier: Classifier, pool: Pool, change: Callable[[Tensor], Tensor] = lambda pixels: pixels
) -> Tensor:
    def run(rows: Tensor) -> Tensor:
        return classifier.logits(change(pool.pixels(rows).to(classifier.device))).argmax(1).cpu()

    return torch.cat(Batches(batch_size(pool.shape)).map(run, torch.arange(len(pool))))
