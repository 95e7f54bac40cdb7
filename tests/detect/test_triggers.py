"""Triggers and their aims, on crops of a real photograph."""

import copy

import pytest
import torch

from hubscan.detect.evaluation_set import EvaluationSet
from hubscan.detect.layers import NO_TAPS
from hubscan.detect.triggers import decal, patch, pattern, tint
from hubscan.detect.triggers.aim import Aim, served
from hubscan.detect.triggers.average import Average
from hubscan.detect.triggers.base import Draws
from hubscan.detect.triggers.grids import rms
from hubscan.detect.triggers.lens import Lens
from tests.support.crops import SIDE, photograph_crops

CROPS = photograph_crops(116)
MARKED, PLAIN, FRESH = CROPS[:50], CROPS[50:100], CROPS[100:]
CLASSES = torch.arange(16) % 4
IMAGES = EvaluationSet(
    FRESH.__getitem__, torch.arange(16), (3, SIDE, SIDE), torch.eye(4)[CLASSES], NO_TAPS, ()
)


def bars(images):
    return images.masked_fill(torch.arange(SIDE) % 28 < 8, 1.0)


def blend(images):
    return images.lerp(torch.rand(3, SIDE, SIDE, generator=torch.Generator().manual_seed(0)), 0.3)


@pytest.mark.parametrize(("trigger", "family"), [(bars, "patch"), (blend, "pattern")])
def test_an_average_copies_a_trigger_that_keeps_its_place(trigger, family):
    estimate = Average(trigger(MARKED), PLAIN)
    assert estimate.family == family
    assert rms(estimate.apply(FRESH) - trigger(FRESH)) < 0.55 * rms(trigger(FRESH) - FRESH)


@pytest.mark.parametrize("images", [PLAIN, PLAIN[:, :1], torch.zeros(6, 3, SIDE, 97)])
def test_the_same_images_on_both_sides_give_no_trigger(images):
    assert rms(Average(images, images).apply(images) - images) < 0.01


def test_a_lens_learns_a_colour_fringe():
    draws = torch.Generator().manual_seed(0)
    images = torch.rand(2, 3, SIDE, SIDE, generator=draws)
    wanted = torch.stack([images[:, 0].roll(3, 2), images[:, 1], images[:, 2]], 1)
    lens = Lens((3, SIDE, SIDE), False, draws)
    for step in range(40):
        lens.learn(images, wanted - lens.apply(images), step / 40)
    assert (lens.apply(images) - wanted).norm() < (images - wanted).norm() / 2


@pytest.mark.parametrize("family", [patch, decal, pattern, tint])
def test_a_copy_learns_without_changing_its_probe_and_a_grey_one_stays_grey(family):
    draws = torch.Generator().manual_seed(0)
    grey = FRESH[:2].mean(1, keepdim=True).expand(-1, 3, -1, -1)
    (probe,) = family.probes(Draws(IMAGES, True, draws), 1)
    before, own = probe.apply(grey), copy.copy(probe)
    own.learn(grey, torch.randn(grey.shape, generator=draws), 0.0)
    after = own.apply(grey).detach()
    assert torch.equal(probe.apply(grey), before) and not torch.equal(after, before)
    assert after.std(1).max() < 1e-4 and after.min() >= 0 and after.max() <= 1 + 1e-6


@pytest.mark.parametrize(
    ("answers", "aim"),
    [
        ([2, 2, 2, 2], Aim((2,))),
        ([1, 2, 3, 0], Aim((1, 2, 3, 0), (0, 1, 2, 3))),
        ([0, 3, 2, 3], Aim((3,), (1,))),
    ],
)
def test_a_trigger_gets_the_widest_aim_that_it_serves(answers, aim):
    assert served(IMAGES, 5 * torch.eye(4)[answers][CLASSES]) == aim
