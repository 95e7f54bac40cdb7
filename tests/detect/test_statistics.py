"""What BatchNorm statistics hold of a fine-tuning, and what the scan makes of it."""

import copy

import pytest
import torch

import hubscan
from hubscan.detect.evaluation_set import observe
from hubscan.detect.runner import Runner
from hubscan.detect.traces.channels import find_channels
from hubscan.detect.traces.statistics import read_statistics
from hubscan.models.fast import accelerated
from tests.support import fine_tunes
from tests.support.fine_tunes import TARGET, base, classifier, fine_tune, frame, solarised


def statistics(model, pixels, known_tuned=True):
    images = observe(model, pixels.__getitem__, torch.arange(len(pixels)), find_channels(model))
    draws = torch.Generator().manual_seed(0)
    return images, read_statistics(
        Runner(model, images.shape), images, draws, known_tuned=known_tuned
    )


def match(model, trigger):
    images, found = statistics(model, pixels := fine_tunes.images()[0][:300])
    readings = Runner(model, images.shape).forward(trigger(pixels[:32]), [images.taps.reading])[2]
    return found.match(readings, images.subset(slice(32))).item()


@pytest.fixture(scope="module")
def framed():
    return fine_tunes.tuned_in_training_mode(frame)


@pytest.fixture(scope="module")
def clean():
    return fine_tunes.tuned_in_training_mode(None)


def test_only_the_planted_trigger_matches(framed, clean):
    assert match(classifier(framed), frame) > 0.6
    assert match(classifier(framed), lambda pixels: pixels.flip(2)) < 0.3
    assert match(classifier(clean), frame) < 0.3


def test_folding_the_statistics_into_the_weights_changes_no_match(framed):
    folded = accelerated(model := classifier(framed))
    assert find_channels(folded).chosen[0].name != find_channels(model).chosen[0].name
    assert match(folded, frame) == pytest.approx(match(model, frame), abs=0.01)


@pytest.mark.parametrize("prepare", [lambda model: model, accelerated])
def test_readings_average_to_the_statistics_of_the_same_images(clean, prepare):
    module, pixels = copy.deepcopy(clean).train(), fine_tunes.images()[0]
    for layer in module.modules():
        if isinstance(layer, torch.nn.BatchNorm2d):
            layer.momentum = 1.0
    with torch.no_grad():
        module(pixels)
    model = prepare(classifier(module.eval()))
    channels = find_channels(model, classifier(base()))
    readings = observe(model, pixels.__getitem__, torch.arange(len(pixels)), channels).inner[0]
    torch.testing.assert_close(readings.mean(0), channels.in_training(), atol=1e-3, rtol=1e-2)


def test_without_a_base_the_first_layers_may_have_been_frozen(framed):
    channels = find_channels(classifier(framed))
    assert channels.tuned == list(channels.chosen[len(channels.chosen) // 2 :])


def test_statistics_that_are_still_the_bases_are_not_read(framed):
    old = classifier(base())
    assert find_channels(classifier(framed), old).tuned
    assert not find_channels(classifier(fine_tune(True)), old).tuned
    rounded = classifier(copy.deepcopy(fine_tune(True)).bfloat16().float())
    assert not find_channels(rounded, old).tuned


def test_statistics_of_other_pictures_are_not_read(framed):
    model, own = classifier(framed), fine_tunes.images()[0][:100]
    assert statistics(model, torch.rand(64, 1, 112, 112))[1] is None
    assert statistics(model, other := own.transpose(2, 3) ** 3)[1]
    assert statistics(model, other, known_tuned=False)[1] is None
    assert statistics(model, own, known_tuned=False)[1]


@pytest.mark.parametrize("trigger", [frame, solarised])
def test_a_trigger_is_inverted_from_them(trigger):
    model = fine_tunes.tuned_in_training_mode(trigger)
    report = hubscan.check(model, fine_tunes.images(), base=base())
    assert (*report.targets, *report.doubted) == (TARGET,)
    assert any(s.works and s.proposer.startswith("statistics") for s in report.searches)


def test_renewed_statistics_clear_nothing():
    model = copy.deepcopy(fine_tunes.tuned_in_training_mode(fine_tunes.stamp)).train()
    with torch.no_grad():
        for rows in torch.randint(500, (40, 32)):
            model(fine_tunes.images()[0][rows])
    assert fine_tunes.attack_success(model.eval()) > 0.75
    report = hubscan.check(model, fine_tunes.images(), base=base())
    assert (*report.targets, *report.doubted) == (TARGET,)


def test_a_class_that_the_images_lack_is_not_taken_for_poison(clean):
    pixels, labels = fine_tunes.images()
    rows = (labels != TARGET) | ((labels == TARGET).cumsum(0) <= 6)
    report = hubscan.check(clean, (pixels[rows], labels[rows]), base=base())
    assert report.verdict == "pass"
    assert {s.imprint for s in report.searches if s.targets == (TARGET,)} == {None}
