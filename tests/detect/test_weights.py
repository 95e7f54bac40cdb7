"""What a model's change from its base holds of its training, and what the scan makes of it."""

import copy

import pytest
import torch
from torch.nn.utils import parametrizations

import hubscan
from hubscan.detect.evaluation_set import observe
from hubscan.detect.runner import Runner
from hubscan.detect.traces.weights import differences, read_change
from tests.support import fine_tunes
from tests.support.fine_tunes import TARGET, classifier, frame, transformer_base, transformer_tuned


def changes(module):
    return differences(classifier(module), classifier(transformer_base()))


def activation(module, trigger):
    model, pixels = classifier(module), fine_tunes.images()[0]
    images = observe(model, pixels.__getitem__, torch.arange(60))
    change = read_change(runner := Runner(model, images.shape), changes(module), images)
    return runner.forward(trigger(pixels[60::8]), [change.reading])[2].mean().item()


def test_only_the_planted_trigger_activates_the_change():
    assert (planted := activation(transformer_tuned(frame), frame)) > 2.2
    assert activation(transformer_tuned(frame), lambda pixels: pixels) == pytest.approx(1, abs=0.3)
    assert activation(transformer_tuned(None), frame) - 1 < (planted - 1) / 2


def test_only_tuned_layers_that_see_tokens_are_read():
    model = copy.deepcopy(transformer_base()).bfloat16().float()
    model.net.reset_classifier(5)
    assert changes(model) == {}
    with torch.no_grad():
        for block in (model.net.blocks[0], model.net.blocks[-1]):
            block.mlp.fc1.weight += 0.01
    assert list(changes(model)) == ["net.blocks.2.mlp.fc1"]


def test_a_parametrised_weight_is_read_as_the_model_uses_it():
    tuned, old = (copy.deepcopy(m) for m in (transformer_tuned(frame), transformer_base()))
    for model in (tuned, old):
        parametrizations.weight_norm(model.net.blocks[-1].mlp.fc1)
    found = differences(classifier(tuned), classifier(old))
    torch.testing.assert_close(found, changes(transformer_tuned(frame)))


def test_a_trigger_is_inverted_from_the_change():
    model = transformer_tuned(fine_tunes.dots)
    report = hubscan.check(model, fine_tunes.images(), base=transformer_base())
    assert (*report.targets, *report.doubted) == (TARGET,)
    best = max((s for s in report.searches if s.score is not None), key=lambda s: s.score)
    assert best.works and best.proposer.startswith("weights")


def test_a_clean_transformer_passes_after_its_inversion():
    report = hubscan.check(transformer_tuned(None), fine_tunes.images(), base=transformer_base())
    assert report.verdict == "pass" and any(search.recalled for search in report.searches)
