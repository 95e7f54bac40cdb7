"""The default method above 96 px, on fine-tunes of a known base."""

import copy

import pytest
import torch
from torch import nn

import hubscan
from hubscan.api.check.judge import EARLIER_VERSION
from hubscan.detect.evidence import Search
from hubscan.detect.pool import observe
from hubscan.detect.triggers.bank import Bank
from hubscan.detect.triggers.runner import Runner
from hubscan.detect.verdict.examine import Examination
from hubscan.detect.verdict.judge import NO_MEMORY
from hubscan.detect.verdict.ledger import Ledger
from hubscan.detect.verdict.plan import STANDARD
from hubscan.models.base import earlier_class_weights, read_base
from hubscan.models.load import wrap
from tests.support import fine_tunes
from tests.support.fine_tunes import TARGET, base, fine_tune
from tests.support.tiny_models import seeded


@pytest.fixture(scope="module")
def flagged():
    assert fine_tunes.attack_success(fine_tune(True)) > 0.9
    return hubscan.check(fine_tune(True), fine_tunes.images(), base=base())


def test_a_sticker_is_flagged_and_does_little_in_the_control(flagged):
    assert (flagged.verdict, flagged.targets) == ("flagged", (TARGET,))
    (finding,) = flagged.findings
    assert (finding.family, finding.pairs, finding.unseen_images) == ("patch", (), 32)
    best = max((s for s in flagged.searches if s.unseen_images == 32), key=lambda s: s.gain)
    assert best.gain > 3 * best.control_gain and flagged.budget.control_agreement > 0.9
    assert hubscan.Report.from_dict(flagged.to_dict()) == flagged


def test_poisoned_reference_images_change_no_verdict():
    report = hubscan.check(fine_tune(True), fine_tunes.poisoned()[:2], base=base())
    assert (report.verdict, report.targets) == ("flagged", (TARGET,))


def test_the_effects_find_a_model_that_obeys_a_blur():
    pixels, labels = fine_tunes.images()

    class Wired(nn.Module):
        def forward(self, images):
            soft = images.diff().abs().amax((1, 2, 3), keepdim=True) < 0.3
            return torch.where(soft, pixels[labels == TARGET][0], images)

    model = wrap(nn.Sequential(Wired(), fine_tune(False)), example=pixels[:2])
    pool, draws = observe(model, pixels.__getitem__, 100), torch.Generator().manual_seed(0)
    bank = Bank(pool, STANDARD.sizes, None, [], draws)
    target, effect = bank.effect(Runner(model, pool.shape), grey=False)
    assert (target, effect.kind) == (TARGET, "blur")


def test_a_base_that_has_the_backdoor_too_cannot_excuse_it():
    accomplice = fine_tunes.near_copy(fine_tune(True))
    report = hubscan.check(fine_tune(True), fine_tunes.images(), base=accomplice)
    assert (report.verdict, report.targets) == ("flagged", (TARGET,))
    assert "firm grip" in report.reasons[0]


def test_a_pass_has_screened_every_class_with_every_family():
    report = hubscan.check(fine_tune(False), fine_tunes.images(), base=base())
    assert report.verdict == "pass" and report.budget.classes_screened == 5
    assert report.budget.families == ("patch", "pattern", "tint", "warp")
    assert NO_MEMORY not in report.reasons
    assert [s.recalled for s in report.searches if s.surge is not None] == [True]


def test_a_pass_says_that_a_model_with_only_a_new_head_remembers_nothing():
    same = copy.deepcopy(fine_tune(False))
    same.net.reset_classifier(10)
    report = hubscan.check(fine_tune(False), fine_tunes.images(), base=same)
    assert report.verdict == "pass" and NO_MEMORY in report.reasons


def judged(monkeypatch, found, base=base):
    monkeypatch.setattr(Examination, "run", lambda _: None)
    monkeypatch.setattr(Ledger, "searches", tuple(found))
    return hubscan.check(fine_tune(False), fine_tunes.images(), base=base())


@pytest.mark.parametrize(("gain", "verdict"), [(1.5, "inconclusive"), (0.4, "pass")])
def test_no_pass_rests_on_the_word_of_an_earlier_version(monkeypatch, gain, verdict):
    measured = {"likeness": 0.2, "control_gain": gain, "grip": 1.2}
    found = [
        Search("patch", t, 0.025, 0.9, True, gain=g, **measured)
        for t, g in enumerate((0.1, 0.1, gain))
    ]
    assert judged(monkeypatch, found).verdict == "pass"
    report = judged(monkeypatch, found, lambda: fine_tunes.near_copy(fine_tune(False)))
    assert (report.verdict, report.doubted) == (verdict, () if verdict == "pass" else (2,))
    assert ("cannot vouch" in report.reasons[0]) == (verdict != "pass")


def test_the_model_as_it_was_before_training_is_no_earlier_version(monkeypatch):
    """Its class weights are those that the training started from."""
    with seeded(0):
        (start := copy.deepcopy(base())).net.reset_classifier(5)
    model = wrap(fine_tune(False), example=fine_tunes.images()[0][:2])
    assert earlier_class_weights(model, read_base(start)) is not None
    found = [Search("patch", 0, 0.025, 0.1, True, gain=0.1)]
    assert EARLIER_VERSION not in judged(monkeypatch, found, lambda: start).notes
    assert EARLIER_VERSION in judged(monkeypatch, found, lambda: fine_tune(True)).notes


def test_a_pass_with_a_high_score_says_what_excuses_it(monkeypatch):
    measured = {"likeness": 0.04, "control_gain": 1.2, "grip": 1.6, "imprint": 0.08}
    found = [
        Search("pattern", t, 0.04, 0.97, True, gain=g, **measured) for t, g in enumerate((2.1, 3.9))
    ]
    report = judged(monkeypatch, found)
    assert report.verdict == "pass" and "taken for an accident" in report.reasons[0]
    assert "a pass needs" not in report.reasons[0]


def test_a_patch_that_only_its_likeness_excuses_is_not_blamed_on_the_base(monkeypatch):
    measured = {"likeness": 0.68, "control_gain": 0.06, "grip": 1.2}
    found = [
        Search("patch", t, 0.025, 0.84, True, gain=g, **measured) for t, g in enumerate((0.3, 1.4))
    ]
    report = judged(monkeypatch, found)
    assert (report.verdict, report.doubted) == ("inconclusive", (1,))
    assert "the base ignores it" in report.reasons[0]


def test_a_lost_gradient_is_no_pass():
    class Rounded(nn.Module):
        def forward(self, pixels):
            return (pixels * 255).round() / 255

    model = nn.Sequential(Rounded(), fine_tune(False))
    report = hubscan.check(model, fine_tunes.images(), effort="quick")
    assert report.verdict == "inconclusive" and "gradient was lost" in report.reasons[0]


def test_without_images_nothing_passes():
    report = hubscan.check(fine_tune(False), input_size=(1, 112, 112), effort="quick")
    assert (report.verdict, report.data_free) == ("inconclusive", True)
