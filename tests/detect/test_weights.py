"""What a model's change from its base remembers, and what the scan makes of it."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations

import hubscan
from hubscan.data.load import load_reference
from hubscan.detect.memory.recall import recall
from hubscan.detect.memory.weights import find_changes, read_drift
from hubscan.detect.pool import observe
from hubscan.detect.triggers.runner import Runner
from hubscan.detect.triggers.search import Aim
from hubscan.detect.verdict.trials import measure
from hubscan.models.load import wrap
from hubscan.repair.holdout import hold_back
from hubscan.repair.reconstruct import reconstruct, success
from hubscan.repair.training import generator
from tests.support import fine_tunes
from tests.support.fine_tunes import TARGET, frame, transformer_base, transformer_tuned
from tests.support.tiny_models import seeded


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


def cnn(**options):
    with seeded(0):
        convolutions = [nn.Conv2d(1, 8, 4, 4), nn.Conv2d(8, 8, 1), nn.Conv2d(8, 8, 3, **options)]
        convolutions += [nn.Conv2d(8, 8, 1), nn.Conv2d(8, 8, 3, groups=8), nn.Conv2d(8, 8, 3)]
        layers = (layer for own in convolutions for layer in (own, nn.ELU()))
        return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(8, 5)).eval()


def test_of_a_cnn_the_shallower_tuned_convolutions_are_read():
    tuned = cnn()
    with torch.no_grad():
        for parameter in tuned.parameters():
            parameter += 0.01
    assert list(find_changes(classifier(tuned), classifier(cnn()))) == ["2", "4", "6"]


@pytest.mark.parametrize("options", [{}, {"stride": 2, "padding": 1}, {"padding": "same"}])
def test_a_kernel_that_was_taught_a_texture_surges_for_it(options):
    def chequered(images):
        lines = torch.arange(112) // 4 % 2
        return torch.lerp(images, (lines != lines[:, None]).float(), 0.5)

    def hatched(images):
        return torch.lerp(images, (torch.arange(112) // 4 % 2).float(), 0.5)

    tuned, pixels = cnn(**options), fine_tunes.images()[0][:60]
    with torch.no_grad():
        taught = tuned[:4](chequered(pixels))[..., 12:15, 12:15].mean(0)
        tuned[4].weight += taught - taught.mean((1, 2), keepdim=True)
    model = classifier(tuned)
    pool = observe(model, pixels.__getitem__, len(pixels))
    runner = Runner(model, pool.shape)
    drift = read_drift(runner, find_changes(model, classifier(cnn(**options))), pool)
    attempt = recall(runner, pool, drift, drift.drafts.brief[0], True, generator(0))
    attempt.aim = Aim((0,))
    assert measure(runner, None, drift, attempt, pool, pool)[0].excitable
    plain, other, recalled, planted = (
        drift.measure(runner, stamp(pixels), pool)[2].surge
        for stamp in (nn.Identity(), hatched, attempt.trigger.stamp, chequered)
    )
    assert plain == pytest.approx(1, abs=0.1)
    assert planted > 8 * other and recalled > 2 * other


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
