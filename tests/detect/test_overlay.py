"""Blended pictures, on crops of a real photograph and on the packaged images."""

import pytest
import torch

import hubscan
from hubscan.detect.matching import _typical
from hubscan.detect.pool import Pool
from hubscan.detect.taps import NO_TAPS
from hubscan.detect.triggers.overlay import overlays
from tests.support import fine_tunes
from tests.support.crops import SIDE, photograph_crops

COUNT, CLASSES = 90, torch.arange(90) % 3
POISON = torch.arange(0, 36, 3)


@pytest.fixture
def crops():
    return photograph_crops(COUNT + 1)


def found_in(pixels):
    rows, unused = torch.arange(COUNT), torch.zeros(COUNT, 3)
    return overlays(Pool(pixels.__getitem__, rows, (3, SIDE, SIDE), unused, NO_TAPS, ()), CLASSES)


def test_unrelated_images_share_none(crops):
    assert found_in(crops) == []


def test_a_blend_is_found_with_its_images(crops):
    crops[POISON] = crops[POISON].lerp(crops[-1], 0.25)
    (blend,) = found_in(crops)
    assert (blend.target, blend.members.nonzero()[:, 0].tolist()) == (0, POISON.tolist())
    fresh = crops[1:12:3]
    assert blend.odds(fresh).max() < 0 < blend.odds(fresh.lerp(crops[-1], 0.25)).min()


def test_shots_of_one_scene_are_no_blend(crops):
    crops[POISON] = crops[POISON].lerp(crops[-1], 0.9)
    assert found_in(crops) == []


def test_centred_objects_with_one_outline_are_no_blend():
    pixels, labels, rows = fine_tunes.poisoned()
    found = hubscan.trace(fine_tunes.fine_tune(True), (pixels, labels), max_images=400)
    assert {image.row for image in found.suspects} == set(rows.tolist())


def test_trace_marks_a_blend_only_in_a_target():
    pixels, labels = (part[:300].clone() for part in fine_tunes.images())
    rows = (labels == 0).nonzero()[:20, 0]
    noise = torch.rand(1, SIDE, SIDE, generator=torch.Generator().manual_seed(0))
    pixels[rows] = pixels[rows].lerp(noise, 0.1)
    model = fine_tunes.fine_tune(False)
    found = hubscan.trace(model, (pixels, labels), target=0)
    assert sorted(image.row for image in found.suspects) == rows.tolist()
    assert not hubscan.trace(model, (pixels, labels), target=1).suspects


def test_poison_that_landed_in_other_classes_does_not_hide_a_blend(crops):
    blended = torch.cat([POISON, torch.tensor([1, 2, 4, 5])])
    crops[blended] = crops[blended].lerp(crops[-1], 0.25)
    (blend,) = found_in(crops)
    assert blend.members.nonzero()[:, 0].tolist() == POISON.tolist()


def test_a_mark_on_a_fifth_of_the_other_images_does_not_count_as_their_scatter():
    """A trigger for one source class is put on other classes too, with their true labels."""
    scores = torch.randn(150)
    plain = scores.mean().item(), scores.std().item()
    assert _typical(scores, member=10.0) == pytest.approx(plain)
    scores[:30] += 10
    assert _typical(scores, member=10.0) == pytest.approx(plain, abs=0.15)
