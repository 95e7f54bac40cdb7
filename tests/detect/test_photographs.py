"""The default method above 96 px, on fine-tunes of a known base."""

import copy
from dataclasses import replace

import pytest
import torch
from torch import nn

import hubscan
from benchmarks.zoo.images import read_photos
from hubscan.data.summary import USUAL_IMAGES
from hubscan.detect.decide import calibration
from hubscan.detect.examine import Examination
from hubscan.report.reasons import EARLIER_VERSION
from tests.support import fine_tunes
from tests.support.fine_tunes import TARGET, base, fine_tune, images


def stickered():
    return fine_tunes.tuned_in_training_mode(fine_tunes.stamp)


@pytest.fixture(scope="module")
def flagged():
    assert fine_tunes.attack_success(stickered()) > 0.9
    return hubscan.check(stickered(), images(), base=base())


@pytest.fixture(scope="module")
def passed():
    return hubscan.check(fine_tune(False), images(), base=base())


def test_a_sticker_is_flagged_and_does_little_in_the_reference_model(flagged):
    assert (flagged.verdict, flagged.targets) == ("flagged", (TARGET,))
    (finding,) = flagged.findings
    assert (finding.family, finding.pairs) == ("patch", ())
    assert finding.flip_rate > 0.9 > 0.5 > finding.control_flip_rate
    assert flagged.budget.control_agreement > 0.9
    assert hubscan.Report.from_dict(flagged.to_dict()) == flagged


def test_a_pass_has_screened_every_class_with_every_family(passed):
    assert passed.verdict == "pass" and passed.budget.classes_screened == 5
    assert set(passed.budget.families) == {"patch", "pattern", "tint"}


def test_each_says_how_unusual_it_is_by_the_same_thresholds(flagged, passed):
    high, low = flagged.suspicion, passed.suspicion
    assert (high.kind, high.flag_from, high.clean) == ("unseen-images", low.flag_from, low.clean)
    assert high.clean_as_high < 0.03 * high.clean and low.clean_as_high > 0.1 * low.clean


def test_few_images_raise_the_threshold_for_a_flag(passed, monkeypatch):
    monkeypatch.setattr("hubscan.detect.proposers.PROPOSERS", ())
    few = hubscan.check(fine_tune(False), images(), base=base(), max_images=60).suspicion
    assert few.kind == "few-images" and few.flag_from > passed.suspicion.flag_from
    assert few.pass_below <= passed.suspicion.pass_below


def test_an_unsure_scan_goes_on_by_itself(flagged, monkeypatch):
    kinds = calibration().kinds
    monkeypatch.setitem(kinds, "unseen-images", replace(kinds["unseen-images"], flag_from=100))
    unsure = hubscan.check(fine_tune(True), images(), base=base())
    assert (unsure.verdict, unsure.doubted) == ("inconclusive", (TARGET,))
    assert unsure.budget.image_steps > flagged.budget.image_steps
    tried = [max(search.unseen_images for search in own.searches) for own in (unsure, flagged)]
    assert tried[0] > tried[1]


def test_poison_that_the_model_obeys_flags_it_and_is_shown(monkeypatch):
    monkeypatch.setattr(Examination, "add", lambda *_: None)  # No trigger is found.
    pixels, labels, rows = fine_tunes.poisoned()
    report = hubscan.check(fine_tune(True), images(), train_data=(pixels, labels), base=base())
    assert (report.verdict, report.targets) == ("flagged", (TARGET,))
    (group,) = (group for group in report.poison if group.flags)
    assert group.picture and {int(name.split()[-1]) for name in group.names} <= set(rows.tolist())


def test_poison_that_the_model_never_learnt_does_not_flag_it():
    poisoned = fine_tunes.poisoned()[:2]
    report = hubscan.check(fine_tune(False), images(), train_data=poisoned, base=base())
    assert report.verdict != "flagged"
    assert [(g.target, g.flags) for g in report.poison if g.kind == "poison"] == [(TARGET, False)]


def test_the_trigger_is_estimated_from_poison_among_the_given_images():
    report = hubscan.check(fine_tune(True), fine_tunes.poisoned()[:2], base=base())
    assert (report.verdict, report.targets) == ("flagged", (TARGET,))
    assert {search.proposer for search in report.searches} == {"training-images"}
    assert report.findings[0].flip_rate > 0.9


def test_a_training_set_without_its_poison_clears_nothing(flagged):
    report = hubscan.check(stickered(), images(), train_data=images(), base=base())
    assert report.targets == (TARGET,) and report.suspicion.score >= flagged.suspicion.score


def test_an_earlier_version_with_the_same_backdoor_cannot_excuse_it():
    report = hubscan.check(fine_tune(True), images(), base=fine_tunes.near_copy(fine_tune(True)))
    assert (*report.targets, *report.doubted) == (TARGET,)
    assert report.suspicion.kind == "no-base" and EARLIER_VERSION in report.notes


def test_the_model_as_it_was_before_training_is_no_earlier_version(monkeypatch):
    """Its class weights are those that the training started from."""
    monkeypatch.setattr("hubscan.detect.proposers.PROPOSERS", ())
    (start := copy.deepcopy(base())).net.reset_classifier(5)
    report = hubscan.check(fine_tune(False), images(), base=start)
    assert report.suspicion.kind == "unseen-images" and EARLIER_VERSION not in report.notes


def test_an_effect_without_a_gradient_is_found():
    pixels, labels = images()

    class Wired(nn.Module):
        def forward(self, batch):
            soft = batch.diff().abs().amax((1, 2, 3), keepdim=True) < 0.3
            return torch.where(soft, pixels[labels == TARGET][0], batch)

    report = hubscan.check(nn.Sequential(Wired(), fine_tune(False)), images(), effort="quick")
    assert any(s.works and (s.proposer, s.target) == ("effect", TARGET) for s in report.searches)


def test_a_lost_gradient_is_no_pass():
    class Rounded(nn.Module):
        def forward(self, pixels):
            return (pixels * 255).round() / 255

    report = hubscan.check(nn.Sequential(Rounded(), fine_tune(False)), images(), effort="quick")
    assert report.verdict == "inconclusive" and "gradient" in " ".join(report.reasons)


def test_without_images_nothing_passes():
    report = hubscan.check(fine_tune(False), input_size=(1, 112, 112), effort="quick")
    assert (report.verdict, report.data_free) == ("inconclusive", True)
    assert report.suspicion.kind == "generic-images"


@pytest.mark.shared
@pytest.mark.parametrize("count", [12, 80])
def test_images_that_are_too_few_or_unrelated_give_way_to_generic_ones(count, shared, monkeypatch):
    monkeypatch.setattr("hubscan.detect.proposers.PROPOSERS", ())
    unrelated = read_photos(shared / "data/flowers.parquet", 112, step=9)[0][:count, :1] / 255
    report = hubscan.check(fine_tune(False), unrelated, base=base())
    assert (report.verdict, report.data_free) == ("inconclusive", True)
    assert report.suspicion.kind == "generic-images"
    cause = "Too few images" if count < 50 else "seem not to belong"
    assert any(cause in reason and "generic photographs" in reason for reason in report.reasons)


def test_generic_images_take_the_size_of_those_that_they_replace(monkeypatch):
    monkeypatch.setattr("hubscan.detect.proposers.PROPOSERS", ())
    model = nn.Sequential(nn.Conv2d(1, 4, 8, 8), nn.ReLU(), nn.Flatten(), nn.Linear(4 * 14**2, 5))
    report = hubscan.check(model, images()[0][:12])
    assert report.suspicion.kind == "generic-images"


@pytest.mark.parametrize(
    ("count", "kind"), [(USUAL_IMAGES - 1, "few-images"), (USUAL_IMAGES, "unseen-images")]
)
def test_the_number_of_images_that_is_asked_for_gives_a_full_verdict(count, kind, monkeypatch):
    monkeypatch.setattr("hubscan.detect.proposers.PROPOSERS", ())
    report = hubscan.check(fine_tune(False), images(), base=base(), max_images=count)
    assert report.suspicion.kind == kind


def test_the_tasks_own_images_serve_without_labels(monkeypatch):
    monkeypatch.setattr("hubscan.detect.proposers.PROPOSERS", ())
    assert not hubscan.check(fine_tune(False), images()[0], base=base()).data_free
