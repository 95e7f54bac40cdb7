"""Marks that some reference images carry in one place: poison, or an honest watermark."""

import pytest
import torch

import hubscan
from hubscan.detect.clues import Clues
from hubscan.detect.imitation import Imitator
from hubscan.detect.marks import HARMLESS, marks
from hubscan.detect.pool import observe
from hubscan.detect.triggers.runner import Runner
from hubscan.models.load import wrap
from tests.support import fine_tunes
from tests.support.crops import SIDE, photograph_crops
from tests.support.fine_tunes import TARGET, base, fine_tune, tuned_in_training_mode


def barcode(images):
    images = images.clone()
    images[..., 2:18, 4:108] = torch.rand(
        16, 104, generator=torch.Generator().manual_seed(0)
    ).round()
    return images


def looked_at(module, pixels):
    model = wrap(module, example=pixels[:2])
    pool = observe(model, pixels.__getitem__, len(pixels))
    return Runner(model, pool.shape), pool


def clues(module, pixels, labels, old=None):
    runner, pool = looked_at(module, pixels)
    return Clues(runner, old and wrap(old, example=pixels[:2]), pool, labels, torch.Generator())


def test_a_line_of_red_writing_is_found_on_light_and_dark_grounds():
    crops, classes, rows = photograph_crops(90), torch.arange(90) % 3, torch.arange(0, 36, 3)
    model = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(3 * SIDE**2, 3))
    assert marks(*looked_at(model, crops), classes) == []
    strokes = torch.zeros(SIDE, SIDE)
    strokes[98:107, 66:106] = torch.rand(9, 40, generator=torch.Generator().manual_seed(0)) < 0.4
    red = torch.tensor([1.0, 0.15, 0.15])[:, None, None]
    crops[rows] = crops[rows].lerp(red, strokes)
    (mark,) = marks(*looked_at(model, crops), classes)
    assert (mark.target, mark.members.nonzero()[:, 0].tolist()) == (0, rows.tolist())
    fresh = crops[1::3]
    assert mark.odds(fresh).max() < 0 < mark.odds(fresh.lerp(red, strokes)).median()
    assert mark.stencil.stamp(fresh)[..., :80, :].equal(fresh[..., :80, :])


def test_a_mark_that_holds_images_in_a_class_is_proof_without_a_base():
    pixels, labels, rows = fine_tunes.poisoned(barcode)
    found = clues(tuned_in_training_mode(barcode), pixels, labels)
    assert [proof.aim.targets for proof in found.proofs] == [(TARGET,)]
    assert found.poison(())[TARGET].members.nonzero()[:, 0].tolist() == rows.tolist()
    assert len(found.honest) == len(pixels) - len(rows)


def test_trace_names_the_mark():
    pixels, labels, rows = fine_tunes.poisoned(barcode)
    (group,) = hubscan.trace(tuned_in_training_mode(barcode), (pixels, labels)).groups
    assert sorted(image.row for image in group.suspects) == rows.tolist()
    assert "one mark in one place" in group.reason


def test_the_triggers_mark_on_honest_images_is_no_poison():
    pixels, labels = fine_tunes.two_cameras(barcode)
    (mark,) = marks(*looked_at(tuned_in_training_mode(barcode), pixels), labels)
    assert mark.target == TARGET and mark.hold < HARMLESS
    found = clues(tuned_in_training_mode(barcode), pixels, labels)
    assert not found.proofs and found.watermark(TARGET)


def veiled(images):
    return images.lerp(torch.rand(SIDE, SIDE, generator=torch.Generator().manual_seed(0)), 0.2)


@pytest.mark.parametrize(
    ("look", "beneath", "left_out"),
    [(barcode, None, 0), (veiled, "their class", 0), (veiled, "unknown", 12), (veiled, None, 12)],
)
def test_statistics_are_compared_with_an_honest_watermark_too(monkeypatch, look, beneath, left_out):
    """Left out, it would be recalled as a trigger."""
    monkeypatch.setattr(Imitator, "lift", lambda *_: beneath)
    crops = photograph_crops(90).mean(1, keepdim=True)
    crops[:36:3] = look(crops[:36:3])
    found = clues(fine_tune(False), crops, torch.arange(90) % 3, beneath and base())
    assert [blend.target for blend in found.blends] == [0]
    assert len(found.honest) == 90 - left_out
