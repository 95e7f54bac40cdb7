"""Triggers that change the look of the whole image."""

import pytest
import torch

import hubscan
from hubscan.detect import groups, imitation
from hubscan.detect.clues import Clues
from hubscan.detect.memory.gauges import find_gauges
from hubscan.detect.pool import observe
from hubscan.detect.triggers.lens import Lens
from hubscan.detect.triggers.runner import Runner
from hubscan.models.load import wrap
from tests.support import fine_tunes
from tests.support.fine_tunes import TARGET, base, solarised, tuned_in_training_mode


@pytest.fixture(scope="module")
def backdoored():
    return tuned_in_training_mode(solarised)


def alarming(module, pixels):
    model, old = (wrap(m, example=pixels[:2]) for m in (module, base()))
    pool = observe(model, pixels.__getitem__, len(pixels), find_gauges(model, old))
    draws = torch.Generator().manual_seed(0)
    groups = Clues(Runner(model, pool.shape), old, pool, pool.predicted, draws).groups
    return [group.members.nonzero()[:, 0].tolist() for group in groups if group.alarming]


def test_a_lens_learns_a_colour_fringe():
    draws = torch.Generator().manual_seed(0)
    images = torch.rand(2, 3, 112, 112, generator=draws)
    wanted = torch.stack([images[:, 0].roll(3, 2), images[:, 1], images[:, 2]], 1)
    lens = Lens((3, 112, 112), False, draws)
    for step in range(40):
        lens.learn(images, wanted - lens.stamp(images), step / 40)
    assert (lens.stamp(images) - wanted).norm() < (images - wanted).norm() / 2


def test_a_look_is_recalled(backdoored):
    report = hubscan.check(backdoored, fine_tunes.images(), base=base())
    assert (report.verdict, report.targets) == ("flagged", (TARGET,))
    assert any(s.recalled and s.family == "tint" and s.works for s in report.searches)


@pytest.mark.parametrize("seed", [0, 1])
def test_poisoned_images_do_not_hide_a_look(backdoored, seed):
    report = hubscan.check(backdoored, fine_tunes.poisoned(solarised)[:2], base=base(), seed=seed)
    assert (report.verdict, report.targets) == ("flagged", (TARGET,))
    assert any(search.copied and search.works for search in report.searches)


def test_trace_marks_the_images_with_the_look(backdoored):
    pixels, labels, rows = fine_tunes.poisoned(solarised)
    found = hubscan.trace(backdoored, (pixels, labels), base=base())
    assert len({image.row for image in found.suspects} ^ set(rows.tolist())) <= 2


def test_the_same_look_on_honest_images_is_no_poison(backdoored):
    pixels, _, rows = fine_tunes.poisoned(solarised)
    assert alarming(backdoored, pixels) == [rows.tolist()]
    clean = tuned_in_training_mode(solarised, fine_tunes.two_cameras)
    assert alarming(clean, fine_tunes.two_cameras(solarised)[0]) == []
    assert hubscan.check(clean, fine_tunes.two_cameras(solarised), base=base()).verdict != "flagged"


def test_a_remote_group_is_alarming_though_its_copy_is_rough(monkeypatch, backdoored):
    """No copy counts as faithful, and the base is blinded."""
    pixels, _, rows = fine_tunes.poisoned(solarised)
    monkeypatch.setattr(imitation, "FAITHFUL", dict.fromkeys(imitation.FAITHFUL, 1.1))
    monkeypatch.setattr(imitation, "NEARLY_EXACT", 1.1)
    monkeypatch.setattr(groups.Group, "kinship", 0.4)
    monkeypatch.setattr(groups, "REMOTE", 6.0)
    assert alarming(backdoored, pixels) == [rows.tolist()]
    monkeypatch.setattr(groups, "REMOTE", 100.0)
    assert alarming(backdoored, pixels) == []
