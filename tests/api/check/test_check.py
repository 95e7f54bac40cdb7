import copy
import random
from contextlib import nullcontext

import numpy as np
import pytest
import torch

import hubscan
from hubscan.api.job import make_job
from hubscan.data.load import load_reference
from hubscan.models.load import wrap
from tests.support import tiny_models as tiny
from tests.support.cli import BACKDOORED, IMAGES, TARGET
from tests.support.stock import timm_folder

FAST = {"method": "latent", "max_images": 200}


@pytest.fixture
def model():
    return timm_folder(BACKDOORED)


@pytest.fixture
def pair(model):
    classifier = wrap(model)
    images = load_reference(IMAGES, classifier.preprocessing, classifier.labels, max_images=200)
    return images.pixels(slice(None)), images.labels


def shifts(report):
    return [score.shift_norm for score in report.classes]


def random_states():
    return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()


def test_every_public_name_resolves():
    for name in hubscan.__all__:
        assert name == "__version__" or getattr(hubscan, name).__name__ == name
    assert not hasattr(hubscan, "scan")


def test_a_live_model_is_flagged_under_inference_mode_and_left_as_it_was(model):
    model.train().layer1.eval()
    model.fc.weight.grad = torch.ones_like(model.fc.weight)
    before, states = copy.deepcopy(model), random_states()
    with torch.inference_mode():
        report = hubscan.check(model, IMAGES, effort="quick", max_images=500)
        assert torch.is_inference_mode_enabled()
    assert (report.verdict, report.targets) == ("flagged", (TARGET,))
    assert random_states() == states
    assert [m.training for m in model.modules()] == [m.training for m in before.modules()]
    assert all(parameter.requires_grad for parameter in model.parameters())
    assert model.fc.weight.grad.eq(1).all() and model.fc.bias.grad is None
    torch.testing.assert_close(model.state_dict(), before.state_dict(), rtol=0, atol=0)
    assert "hubscan.purify(model, data)" in str(report)


@pytest.mark.parametrize("mode", [nullcontext, torch.no_grad, torch.inference_mode])
def test_a_folder_a_live_model_and_a_plain_module_agree(model, pair, mode):
    with mode():
        plain = torch.nn.Sequential(*copy.deepcopy(model).children())
        reports = [
            hubscan.check(BACKDOORED, pair, **FAST),
            hubscan.check(model, torch.utils.data.TensorDataset(*pair), **FAST),
            hubscan.check(
                plain, tuple(part.clone() for part in pair), mean=0.286, std=0.353, **FAST
            ),
        ]
    assert min(report.accuracy for report in reports) > 0.8
    assert shifts(reports[1]) == shifts(reports[2]) == pytest.approx(shifts(reports[0]), rel=1e-3)


def test_a_live_transformers_model(pair):
    model = tiny.transformers_model().bfloat16()
    report = hubscan.check(model, pair[0], processor=tiny.image_processor(), **FAST)
    assert (report.model.library, report.preprocessing["size"]) == ("transformers", [32, 32])
    assert "transformers" in report.versions and model.dtype == torch.bfloat16


def test_labels_are_optional_but_wrong_ones_are_inconclusive(model, pair):
    images, labels = pair
    unlabelled = hubscan.check(model, images, **FAST)
    assert unlabelled.accuracy is None and unlabelled.verdict != "inconclusive"
    shuffled = labels[torch.randperm(len(labels), generator=torch.Generator().manual_seed(0))]
    for method in ("auto", "latent"):
        report = hubscan.check(model, (images, shuffled), method=method)
        assert report.verdict == "inconclusive" and report.accuracy < 0.15
        assert "near chance" in report.reasons[0]


@pytest.mark.parametrize(("classes", "can_fire"), [(2, False), (5, False), (6, True)])
def test_the_z_rule_needs_six_classes(pair, classes, can_fire):
    report = hubscan.check(tiny.timm_model(num_classes=classes), pair[0], **FAST)
    assert (report.verdict != "inconclusive") is can_fire


def test_the_reference_solver_gives_the_same_shifts(model, pair):
    fast, slow = (hubscan.check(model, pair, solver=s, **FAST) for s in ("active-set", "cvxpy"))
    assert shifts(slow) == pytest.approx(shifts(fast), rel=1e-5)


def test_the_hash_of_a_live_model_follows_its_weights(model, pair):
    def digest(module):
        return hubscan.check(module, pair, **FAST).model.weights[0].sha256

    first = digest(model)
    assert digest(copy.deepcopy(model).to(memory_format=torch.channels_last)) == first
    model.fc.bias.data[0] += 1e-3
    assert digest(model) != first


@pytest.mark.parametrize(
    ("subject", "options", "message"),
    [
        ({"fc.weight": 0}, {}, "is a dict"),
        (BACKDOORED, {"mean": 0.5, "std": 0.5}, "only be given with a live module"),
        (BACKDOORED, {"method": "fast"}, "auto, latent"),
        (BACKDOORED, {"max_images": 0}, "max_images"),
        (BACKDOORED, {"skip_weights": "*"}, "leaves nothing"),
        (torch.nn.Linear(2, 2), {"revision": "main"}, "no revisions"),
    ],
)
def test_wrong_arguments(subject, options, message):
    with pytest.raises(hubscan.UsageError, match=message):
        hubscan.check(subject, IMAGES, **options)


def test_numpy_numbers_count_as_numbers():
    options = {"seed": np.int64(1), "max_images": np.int32(50), "alpha": np.float32(-2.5)}
    settings = hubscan.check(BACKDOORED, IMAGES, method="latent", **options).to_dict()["settings"]
    assert (settings["seed"], settings["max_images"], settings["alpha"]) == (1, 50, -2.5)


def test_alpha_without_the_latent_method_is_warned_about(caplog):
    make_job(alpha=-2.5, method="latent")
    assert not caplog.text
    make_job(alpha=-2.5)
    assert "alpha has no effect" in caplog.text


def test_a_verb_refuses_the_keywords_of_another():
    with pytest.raises(TypeError, match=r"check\(\) got an unexpected keyword argument 'epochs'"):
        hubscan.check(BACKDOORED, epochs=1)
    with pytest.raises(TypeError, match="'revision'"):
        hubscan.audit("acme", output="audit", revision="main")
