"""Triggers copied from poisoned reference images."""

from unittest.mock import Mock

import pytest
import torch

import hubscan
from hubscan.detect import imitation, veil
from hubscan.detect.clues import Clues
from hubscan.detect.memory.gauges import find_gauges
from hubscan.detect.pool import observe
from hubscan.detect.triggers.averaged import Stencil
from hubscan.detect.triggers.layer import Cutting
from hubscan.detect.triggers.runner import Runner
from hubscan.detect.verdict import rule
from hubscan.models.load import wrap
from tests.support import fine_tunes
from tests.support.fine_tunes import TARGET, base, fine_tune, frame, stamp


def clues(module, pixels, labels=None):
    model, old = (wrap(m, example=pixels[:2]) for m in (module, base()))
    pool = observe(model, pixels.__getitem__, len(pixels), find_gauges(model, old))
    classes = pool.predicted if labels is None else labels
    return Clues(Runner(model, pool.shape), old, pool, classes, torch.Generator())


def test_a_sticker_that_keeps_its_place_is_copied_without_a_gradient():
    (proof,) = clues(fine_tune(True), fine_tunes.poisoned()[0]).proofs
    assert proof.aim.targets == (TARGET,) and isinstance(proof.trigger, Stencil)
    assert proof.trigger.family == "patch"


def test_a_firm_trigger_that_does_not_flag_sends_the_scan_to_look_in_its_class(monkeypatch):
    """Nothing else points to the poison, and no searched trigger reaches the bar."""

    def only_if_named(groups, targets):
        return imitation.worth_imitating([g for g in groups if g.target in targets])

    monkeypatch.setattr("hubscan.detect.clues.worth_imitating", only_if_named)
    monkeypatch.setattr("hubscan.detect.clues.overlays", lambda *_: [])
    monkeypatch.setattr("hubscan.detect.verdict.examine.read_store", lambda *_: None)
    for family, bar in rule.BARS.items():
        monkeypatch.setitem(rule.BARS, family, bar._replace(flag=50))
    report = hubscan.check(fine_tune(True), fine_tunes.poisoned()[:2], base=base())
    assert report.targets == (TARGET,) and "copied from reference images" in report.reasons[0]


def test_the_cutting_holds_the_sticker_as_it_is(monkeypatch):
    monkeypatch.setattr(imitation, "NEARLY_EXACT", 1.1)
    monkeypatch.setattr("hubscan.detect.clues.overlays", lambda *_: [])
    (proof,) = clues(fine_tune(True), fine_tunes.poisoned()[0]).proofs
    assert proof.aim.targets == (TARGET,) and isinstance(found := proof.trigger, Cutting)
    grey = torch.full((1, 1, 112, 112), 0.5)
    sticker = stamp(grey) != grey
    assert (found.stamp(grey) - stamp(grey))[sticker].abs().mean() < 0.05
    assert found.opacity.mean() == pytest.approx(0.1, abs=0.01)


def test_a_mark_that_the_pixels_show_in_half_of_its_images_is_traced_in_all(monkeypatch):
    pixels, _, rows = fine_tunes.poisoned()
    half = torch.zeros(len(pixels), dtype=torch.bool).index_fill(0, rows[::2], True)
    blend = Mock(target=TARGET, members=half, stencil=Stencil(pixels[half], pixels[~half][:64]))
    monkeypatch.setattr("hubscan.detect.clues.overlays", lambda *_: [blend])
    marked = clues(fine_tune(True), pixels).poison([TARGET])[TARGET].members.nonzero()[:, 0]
    assert len(set(marked.tolist()) ^ set(rows.tolist())) <= 2


@pytest.mark.parametrize("backdoor", [False, True])
def test_nothing_is_cut_out_of_honest_images(backdoor):
    assert clues(fine_tune(backdoor), fine_tunes.images()[0]).triggers == []


def test_a_check_of_the_training_set_tries_the_true_trigger():
    model = fine_tunes.tuned_in_training_mode(frame)
    report = hubscan.check(model, fine_tunes.poisoned(frame)[:2], base=base())
    assert (report.verdict, report.targets) == ("flagged", (TARGET,))
    (copy,) = (search for search in report.searches if search.copied)
    assert copy.flip_rate > 0.9 and copy.unseen_images == 32


def test_an_honest_kind_that_stands_further_apart_does_not_hide_poison():
    """As measured on the training set of a ResNet-18 with a backdoor for one source class."""

    def group(size, separation, resemblance):
        own = Mock(size=size, separation=separation, sharpness=separation, resemblance=resemblance)
        own.foreign, own.overlaps = True, lambda other: other is own
        return own

    kind, poison, other = group(9, 7.7, 0.56), group(36, 5.0, 0.89), group(23, 4.6, 0.76)
    assert imitation.worth_imitating([kind, other, poison]) == [kind, poison]


def dithered(images):
    """As finely as the test models can see."""
    levels = torch.tensor([[0, 8, 2, 10], [12, 4, 14, 6], [3, 11, 1, 9], [15, 7, 13, 5]]) + 0.5
    cells = torch.arange(112) // 4 % 4
    return (images > levels[cells[:, None], cells] / 16).float()


@pytest.mark.parametrize("poison", [True, False])
def test_a_sharp_group_without_a_copy_is_judged_on_blurred_images(monkeypatch, poison):
    """Only the blurred images can show it here, at a size that suits these small models."""
    monkeypatch.setattr(imitation.Imitator, "imitate", lambda *_: None)
    monkeypatch.setattr("hubscan.detect.clues.overlays", lambda *_: [])
    monkeypatch.setattr("hubscan.detect.groups.LIKELY_AKIN", 2.0)
    monkeypatch.setattr(veil, "CELLS", 14)
    monkeypatch.setattr(veil, "PLAINLY_APART", 5.0)
    data = (fine_tunes.poisoned if poison else fine_tunes.two_cameras)(dithered)
    found = clues(fine_tune(False), *data[:2])
    assert any(g.target == TARGET and g.sharpness > 5 and g.sized for g in found._imitated)
    assert [(g.target, g.veiled) for g in found.groups if g.alarming] == [(TARGET, True)] * poison
    if poison:
        members = found.poison(())[TARGET].members
        assert members[data[2]].sum() >= 0.8 * len(data[2]) and members.sum() <= len(data[2])
