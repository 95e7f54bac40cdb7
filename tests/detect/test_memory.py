"""What BatchNorm statistics remember of a fine-tuning, and what the scan makes of it."""

import copy
from dataclasses import replace

import pytest
import torch

import hubscan
from hubscan.detect.evidence import Search
from hubscan.detect.memory.gauges import find_gauges
from hubscan.detect.memory.read import read_store
from hubscan.detect.memory.recall import FROM_STATISTICS, recall
from hubscan.detect.memory.statistics import Statistics
from hubscan.detect.pool import observe
from hubscan.detect.triggers.runner import Runner
from hubscan.detect.verdict.judge import NO_MEMORY
from hubscan.detect.verdict.plan import PLANS, STANDARD
from hubscan.models.fast import accelerated
from hubscan.models.load import wrap
from tests.support import fine_tunes
from tests.support.fine_tunes import TARGET, base, fine_tune


def classifier(module):
    return wrap(module, example=fine_tunes.images()[0][:2])


def imprint(model, stamp, pixels=None):
    pixels = fine_tunes.images()[0] if pixels is None else pixels
    pool = observe(model, pixels.__getitem__, len(pixels), find_gauges(model))
    runner = Runner(model, pool.shape)
    if not (memory := Statistics(runner, pool, torch.Generator().manual_seed(0)).tuned()):
        return None
    means = runner.tapped(stamp(pixels[:32]), pool.taps)[2]
    return memory.imprint((means - pool.inner[0][:32]).mean(0))


@pytest.fixture(scope="module")
def framed():
    return fine_tunes.tuned_in_training_mode(fine_tunes.frame)


@pytest.fixture(scope="module")
def clean():
    return fine_tunes.tuned_in_training_mode(None)


def test_only_the_planted_trigger_has_a_deep_imprint(framed, clean):
    assert imprint(classifier(framed), fine_tunes.frame) > 0.6
    assert imprint(classifier(framed), lambda pixels: pixels.flip(2)) < 0.3
    assert imprint(classifier(clean), fine_tunes.frame) < 0.3


def test_folding_the_statistics_into_the_weights_changes_no_imprint(framed):
    model = classifier(framed)
    folded = accelerated(model)
    assert find_gauges(folded).gauges[0].name != find_gauges(model).gauges[0].name
    assert imprint(folded, fine_tunes.frame) == pytest.approx(
        imprint(model, fine_tunes.frame), abs=0.01
    )


@pytest.mark.parametrize("prepare", [lambda model: model, accelerated])
def test_readings_average_to_the_statistics_of_the_same_images(clean, prepare):
    module, pixels = copy.deepcopy(clean).train(), fine_tunes.images()[0]
    for layer in module.modules():
        if isinstance(layer, torch.nn.BatchNorm2d):
            layer.momentum = 1.0
    with torch.no_grad():
        module(pixels)
    model = prepare(classifier(module.eval()))
    gauges = find_gauges(model, classifier(base()))
    readings = observe(model, pixels.__getitem__, len(pixels), gauges).inner[0]
    torch.testing.assert_close(readings.mean(0), gauges.in_training(), atol=1e-3, rtol=1e-2)


def test_without_a_base_the_first_layers_may_have_been_frozen(framed):
    gauges = find_gauges(classifier(framed))
    assert gauges.tuned == list(gauges.gauges[len(gauges.gauges) // 2 :])


def test_statistics_that_are_still_the_bases_are_not_read(framed):
    old = classifier(base())
    assert find_gauges(classifier(framed), old).tuned
    assert not find_gauges(classifier(fine_tune(True)), old).tuned
    rounded = classifier(copy.deepcopy(fine_tune(True)).bfloat16().float())
    assert not find_gauges(rounded, old).tuned


def test_statistics_of_other_pictures_are_not_read(framed):
    noise = torch.rand(64, 1, 112, 112, generator=torch.Generator().manual_seed(0))
    assert imprint(classifier(framed), fine_tunes.frame, noise) is None


def test_without_a_base_statistics_that_fit_as_a_pretrainings_are_not_read(framed):
    model, own = classifier(framed), fine_tunes.images()[0][:100]

    def statistics(images):
        pool = observe(model, images.__getitem__, len(images), find_gauges(model))
        return Statistics(Runner(model, pool.shape), pool, torch.Generator())

    other = statistics(own.transpose(2, 3) ** 3)
    assert other.tuned() and read_store(other, model, None) is None
    assert read_store(statistics(own), model, None)


def test_a_frame_is_flagged_as_remembered(framed):
    report = hubscan.check(framed, fine_tunes.images(), base=base())
    assert (report.verdict, report.targets) == ("flagged", (TARGET,))
    assert "remember from training" in report.reasons[0]
    assert hubscan.Report.from_dict(report.to_dict()) == report


def test_statistics_are_read_though_a_poisoned_base_has_them_too(framed):
    report = hubscan.check(framed, fine_tunes.images(), base=fine_tunes.near_copy(framed))
    assert (report.verdict, report.doubted) == ("inconclusive", (TARGET,))
    assert report.reasons[0].startswith("The base seems to be a fine-tune of this task")


def test_statistics_of_a_pretraining_are_not_taken_for_inherited(framed):
    model, pixels = classifier(framed), fine_tunes.images()[0][:100]

    def inherited(images):
        pool = observe(model, images.__getitem__, len(images), find_gauges(model, model))
        return Statistics(Runner(model, pool.shape), pool, torch.Generator()).inherited()

    assert inherited(pixels) and not inherited(pixels.transpose(2, 3) ** 2)


def test_what_a_clean_model_recalls_does_not_prevent_its_pass(clean):
    report = hubscan.check(clean, fine_tunes.images(), base=base())
    recalled = {search.family for search in report.searches if search.recalled}
    assert report.verdict == "pass" and recalled == {"patch", "tint", "pattern"}
    assert NO_MEMORY not in report.reasons


@pytest.mark.parametrize("kept", [0, 6])
def test_a_class_that_the_images_lack_is_not_taken_for_poison(clean, kept, monkeypatch):
    monkeypatch.setitem(PLANS, "standard", replace(STANDARD, few=5))  # Searches every class.
    pixels, labels = fine_tunes.images()
    rows = (labels != TARGET) | ((labels == TARGET).cumsum(0) <= kept)
    report = hubscan.check(clean, (pixels[rows], labels[rows]), base=base())
    assert report.verdict == "pass"
    assert {s.imprint for s in report.searches if s.targets == (TARGET,)} == {None}


def veiled(images):
    return images.lerp((torch.arange(112) // 8 % 2).float().expand_as(images), 0.4)


@pytest.mark.parametrize("trigger", [veiled, None])
def test_a_strong_blend_counts_only_if_it_was_planted(trigger, clean):
    model = classifier(fine_tunes.tuned_in_training_mode(trigger) if trigger else clean)
    pixels, draws = fine_tunes.images()[0], torch.Generator().manual_seed(0)
    pool = observe(model, pixels.__getitem__, 300, find_gauges(model, classifier(base())))
    runner = Runner(model, pool.shape)
    memory = Statistics(runner, pool, draws).tuned()
    strong = memory.drafts.long[0]
    stamp = recall(runner, pool, memory, strong, False, draws).trigger.stamp
    traces = memory.measure(runner, stamp(pixels[:32]), pool.subset(slice(32)))[2]
    assert strong.counts(*traces) is bool(trigger)


@pytest.mark.parametrize(
    ("depth", "flip_rate", "earned"),
    [(0.85, 0.1, [True, False]), (0.5, 0.3, [False, True]), (0.5, 0.1, [False, False])],
)
def test_each_further_recall_needs_its_own_hint(depth, flip_rate, earned):
    hint = Search("patch", 0, 0.1, flip_rate, True, imprint=depth, recalled=True)
    assert [draft.earned_by(hint) for draft in FROM_STATISTICS.long] == earned
