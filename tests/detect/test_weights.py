"""What a transformer's change from its base remembers, and what the scan makes of it."""

import copy

import pytest
import torch
from torch.nn.utils import parametrizations

import hubscan
from hubscan.data.load import load_reference
from hubscan.detect.memory.recall import recall
from hubscan.detect.memory.weights import find_changes, read_drift
from hubscan.detect.pool import observe
from hubscan.detect.triggers.runner import Runner
from hubscan.models.load import wrap
from hubscan.repair.holdout import hold_back
from hubscan.repair.reconstruct import reconstruct, success
from hubscan.repair.training import generator
from tests.support import fine_tunes
from tests.support.fine_tunes import TARGET, frame, transformer_base, transformer_tuned


def classifier(module):
    return wrap(module, example=fine_tunes.images()[0][:2])


def changes(module):
    return find_changes(classifier(module), classifier(transformer_base()))


def surge(module, stamp):
    model, pixels = classifier(module), fine_tunes.images()[0]
    pool = observe(model, pixels.__getitem__, len(pixels))
    runner = Runner(model, pool.shape)
    drift = read_drift(runner, changes(module), pool)
    return drift.measure(runner, stamp(pixels[60::8]), pool.subset(slice(60, None, 8)))[2].surge


def test_only_the_planted_trigger_surges():
    assert surge(transformer_tuned(frame), frame) > 2.2
    assert surge(transformer_tuned(frame), lambda pixels: pixels) == pytest.approx(1, abs=0.3)
    assert surge(transformer_tuned(None), frame) < 1.5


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
    found = find_changes(classifier(tuned), classifier(old))
    torch.testing.assert_close(found, changes(transformer_tuned(frame)))


@pytest.mark.parametrize("seed", [0, 1])
def test_the_recall_draws_a_trigger_that_flags_the_model(seed):
    model = transformer_tuned(fine_tunes.dots)
    report = hubscan.check(model, fine_tunes.images(), base=transformer_base(), seed=seed)
    assert (report.verdict, report.targets) == ("flagged", (TARGET,))
    assert "weights remember from training" in report.reasons[0]
    assert hubscan.Report.from_dict(report.to_dict()) == report


def test_a_weaker_surge_prevents_a_pass():
    report = hubscan.check(transformer_tuned(frame), fine_tunes.images(), base=transformer_base())
    assert (
        report.verdict != "pass"
        and f"class {TARGET}, which the model's weights" in report.reasons[0]
    )


def test_a_clean_transformer_passes_after_its_recall():
    report = hubscan.check(transformer_tuned(None), fine_tunes.images(), base=transformer_base())
    assert report.verdict == "pass" and any(search.recalled for search in report.searches)


def test_a_repair_gets_the_recalled_trigger():
    model, base = classifier(transformer_tuned(frame)), classifier(transformer_base())
    reference = load_reference(fine_tunes.images(), model.preprocessing, model.labels)
    images = hold_back(model, reference)
    triggers = reconstruct(
        model, images, [TARGET], (), generator(0), images.clues(model, base, generator(0))
    )
    assert [trigger["kind"] for trigger in triggers if trigger["main"]] == ["Lines"]
    assert success(model, images, triggers) > 0.8


def test_a_warm_recall_starts_from_the_picture_that_earned_it():
    model, old = classifier(transformer_tuned(fine_tunes.dots)), classifier(transformer_base())
    pool = observe(model, fine_tunes.images()[0].__getitem__, 100)
    runner, draws = Runner(model, pool.shape), generator(0)
    drift = read_drift(runner, find_changes(model, old), pool)
    ((brief,), (long,)) = drift.drafts
    first = recall(runner, pool, drift, brief, False, draws).trigger
    second = recall(runner, pool, drift, long._replace(steps=0), False, draws, first).trigger
    assert second.family == "pattern" and torch.equal(second.picture, first.picture)
