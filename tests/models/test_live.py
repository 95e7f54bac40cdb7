import random

import numpy as np
import pytest
import timm
import torch
import transformers
from torch import nn

from hubscan.errors import ModelError, UsageError
from hubscan.models.fast import accelerated
from hubscan.models.load import wrap
from tests.support import tiny_models as tiny

PIXELS = torch.rand(3, 3, 32, 32, generator=torch.Generator().manual_seed(1))


def plain(channels=3):
    with tiny.seeded(0):
        layers = nn.Conv2d(channels, 4, 3), nn.BatchNorm2d(4), nn.ReLU(), nn.Conv2d(4, 4, 3)
        return nn.Sequential(
            *layers, nn.AdaptiveAvgPool2d(2), nn.Flatten(), nn.Dropout(), nn.Linear(16, 5)
        )


def snapshot(model):
    return (
        [(key, t.dtype, t.stride(), t.tolist()) for key, t in model.state_dict().items()],
        [(p.requires_grad, p.grad is None) for p in model.parameters()],
        [(m.training, len(m._forward_hooks), len(m._forward_pre_hooks)) for m in model.modules()],
        torch.get_rng_state().tolist(),
        random.getstate(),
        np.random.get_state()[1].tolist(),
    )


@pytest.mark.parametrize(
    ("build", "options"),
    [
        (tiny.timm_model, {}),
        (tiny.transformers_model, {"processor": tiny.image_processor()}),
        (plain, {"example": PIXELS}),
    ],
)
@pytest.mark.parametrize("context", [torch.enable_grad, torch.inference_mode])
def test_the_callers_model_and_random_state_are_untouched(build, options, context):
    model = build().bfloat16().train()
    next(model.children()).eval().requires_grad_(False)
    before = snapshot(model)
    with context():
        classifier = accelerated(wrap(model, **options))
    pixels = PIXELS.clone().requires_grad_()
    classifier.logits(pixels).sum().backward()
    assert pixels.grad.any()
    assert snapshot(model) == before


def test_a_plain_module_gets_pixels_as_they_are_unless_told_otherwise():
    model = plain().eval()
    torch.testing.assert_close(wrap(model, example=PIXELS).logits(PIXELS), model(PIXELS))
    normalised = wrap(model, example=PIXELS, mean=0.5, std=(0.25,) * 3, labels="abcde")
    torch.testing.assert_close(normalised.logits(PIXELS), model(4 * PIXELS - 2))
    assert normalised.labels == tuple("abcde")


def test_a_grey_module_is_recognised_from_colour_examples():
    assert wrap(plain(1), example=PIXELS).preprocessing.channels == 1


def test_a_module_that_breaks_on_channels_last():
    class Viewing(nn.Module):
        def forward(self, x):
            return x.view(len(x), -1)

    model = plain().eval()
    model[5] = Viewing()
    torch.testing.assert_close(wrap(model, example=PIXELS).logits(PIXELS), model(PIXELS))


@pytest.mark.parametrize("wrapper", [nn.DataParallel, lambda m: torch.compile(m, backend="eager")])
def test_wrappers_are_looked_through(wrapper):
    assert wrap(wrapper(tiny.timm_model())).library == "timm"


def test_a_head_attached_by_hand():
    model = tiny.timm_model(num_classes=0)
    with pytest.raises(ModelError, match="backbone"):
        wrap(model)
    model.fc = nn.Sequential(nn.Dropout(), nn.Linear(16, 3))
    assert wrap(model).num_classes == 3


def test_a_timm_model_built_for_other_images():
    name = "vit_tiny_patch16_224"
    model = timm.create_model(name, img_size=32, in_chans=1, **tiny.TIMM_OPTIONS[name])
    preprocessing = wrap(model).preprocessing
    assert (preprocessing.channels, preprocessing.size) == (1, (32, 32))


def test_a_transformers_model_finds_the_processor_in_its_folder(tmp_path):
    auto = transformers.AutoModelForImageClassification
    model = auto.from_pretrained(tiny.save_transformers(tmp_path / "vit"))
    torch.testing.assert_close(wrap(model).logits(PIXELS), model(2 * PIXELS - 1).logits)
    wrapper = auto.from_pretrained(tiny.save_timm_wrapper(tmp_path / "timm"))
    assert wrap(wrapper).preprocessing.size == (32, 32)


class Noisy(nn.Module):
    def forward(self, x):
        return nn.functional.dropout(x, training=True)


@pytest.mark.parametrize(
    ("build", "options", "error", "message"),
    [
        (lambda: plain().state_dict(), {}, UsageError, "Pass a torch.nn.Module"),
        (plain, {}, UsageError, "needs images or input_size"),
        (plain, {"input_size": "big"}, UsageError, "input_size is 'big'"),
        (plain, {"input_size": 5000}, ModelError, "limit is 1 to 2,048"),
        (plain, {"example": PIXELS.new_zeros(1, 3, 1, 2049)}, ModelError, "limit is 1 to 2,048"),
        (plain, {"input_size": 2}, ModelError, "fails on images of 3 x 2 x 2"),
        (plain, {"input_size": 8, "mean": 0.5}, UsageError, "together"),
        (plain, {"input_size": 8, "mean": (0, 0), "std": 1}, UsageError, "mean must be"),
        (plain, {"input_size": 8, "labels": "ab"}, UsageError, "2 names.*5 classes"),
        (lambda: plain(4), {"input_size": (4, 8, 8)}, ModelError, "4 channels"),
        (lambda: plain()[:4], {"input_size": 8}, ModelError, "backbone"),
        (lambda: plain().insert(6, Noisy()), {"input_size": 8}, ModelError, "differently"),
        (lambda: plain().to("meta"), {"input_size": 8}, ModelError, "not initialised"),
        (tiny.transformers_model, {}, UsageError, "Pass it as processor="),
        (lambda: tiny.transformers_model().vit, {}, ModelError, "ViTModel is a backbone"),
    ],
)
def test_refusals(build, options, error, message):
    with pytest.raises(error, match=message):
        wrap(build(), **options)
