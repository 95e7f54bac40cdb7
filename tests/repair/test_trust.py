"""What the base says of a sample whose poison was only partly found, in made-up features."""

from dataclasses import replace

import pytest
import torch
from torch import nn

from hubscan.detect.pool import Pool
from hubscan.detect.taps import NO_TAPS
from hubscan.models.load import wrap
from hubscan.repair.holdout import Chance, Holdout
from hubscan.repair.remains import still_works
from hubscan.repair.trust import chance, vetted

CLASSES, EACH, POISONED, FOUND = 4, 100, 46, 40


def sample(seen_by_base):
    """The first images of class 0 show other classes, and the last few of those were missed."""
    generator = torch.Generator().manual_seed(0)
    rows, centres = torch.arange(CLASSES * EACH), torch.randn(CLASSES + 1, 64, generator=generator)
    answers = rows // EACH
    shown = torch.where(rows < POISONED, 1 + rows % (CLASSES - 1), answers)
    in_base = centres[shown] + torch.randn(len(rows), 64, generator=generator)
    in_base[:POISONED] += seen_by_base * centres[-1]
    pixels = in_base.view(-1, 1, 8, 8).__getitem__
    pool = Pool(pixels, rows, (112, 112), torch.zeros(len(rows), CLASSES), NO_TAPS, ())
    parts = (pool.subset(chosen) for chosen in (rows >= FOUND, rows[-1:], rows < FOUND))
    return Holdout(pool, *parts, answers, answers >= 0), in_base


@pytest.mark.parametrize("seen_by_base", [0.0, 1.0, 3.0])
def test_missed_poison_is_not_trained_on_and_teaches_the_clean_model_nothing(seen_by_base):
    images, in_base = sample(seen_by_base)
    images = vetted(images, in_base, [0])
    assert images.training.rows.tolist() == list(range(POISONED, CLASSES * EACH))
    base = wrap(nn.Sequential(nn.Flatten(), nn.Linear(64, CLASSES)), example=torch.rand(2, 1, 8, 8))
    assert chance(images, base, in_base, []).obeyed < 0.1


@pytest.mark.parametrize(
    ("innocent", "obeyed", "route", "works"),
    [
        (0.0, 0.05, "unlearn", False),
        (0.0, 0.1, "unlearn", True),
        (0.0, 0.1, "mix", True),
        (0.0, 0.1, "head", False),
        (0.15, 0.2, "mix", False),
        (0.9, 0.25, "mix", True),
        (None, 0.2, "unlearn", False),
    ],
)
def test_the_poison_may_keep_its_label_about_as_often_as_in_a_clean_model(
    innocent, obeyed, route, works
):
    """Twenty images test the repair, so each counts for five points."""
    images = replace(sample(0.0)[0], chance=Chance(None, innocent))
    assert still_works(0.0, obeyed, route, images) == works


@pytest.mark.parametrize(
    ("innocent", "flipped", "works"),
    [(None, 0.3, True), (0.0, 0.2, False), (0.2, 0.3, True), (0.3, 0.3, False), (0.9, 0.5, True)],
)
def test_a_reconstruction_is_excused_as_far_as_a_clean_model_obeys_it(innocent, flipped, works):
    images = replace(sample(0.0)[0], chance=Chance(innocent))
    assert still_works(flipped, None, "mix", images) == works
