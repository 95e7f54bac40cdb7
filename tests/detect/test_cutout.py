"""Triggers cut out of poisoned reference images."""

import pytest
import torch

import hubscan
from hubscan.detect.triggers.cutout import _shared
from tests.support import fine_tunes
from tests.support.fine_tunes import TARGET, base, frame, stamp


def parts():
    pixels = fine_tunes.images()[0]
    return pixels[:24], pixels[24:48]


def test_a_sticker_is_cut_out_exactly_though_some_members_lack_it():
    members, others = parts()
    found = _shared(torch.cat([stamp(members[:19]), members[19:]]), others)
    assert (found.stamp(others) - stamp(others)).abs().mean() < 0.001
    assert found.size == pytest.approx(208 / 112**2, rel=0.15)


def test_neither_a_common_background_nor_a_backdrop_is_a_sticker():
    members, others = parts()
    assert _shared(members, others) is None
    assert _shared(members.clamp_min(0.5), others) is None


def test_a_check_of_the_training_set_tries_the_true_trigger():
    model = fine_tunes.tuned_in_training_mode(frame)
    report = hubscan.check(model, fine_tunes.poisoned(frame)[:2], base=base())
    assert (report.verdict, report.targets) == ("flagged", (TARGET,))
    cut = [s for s in report.searches if s.size == pytest.approx(1 - (104 / 112) ** 2, abs=0.01)]
    assert any(search.flip_rate > 0.9 and search.unseen_images == 32 for search in cut)
