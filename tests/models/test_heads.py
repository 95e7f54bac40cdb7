"""Every head layout of timm and transformers, rebuilt as one affine map."""

import inspect

import pytest
import timm
import torch
import transformers
from timm.layers import TestTimePoolHead as PoolingHead
from timm.models.volo import VOLO
from torch import nn

from hubscan.errors import ModelError
from hubscan.models.load import wrap
from tests.support import tiny_models as tiny

CLASSES = 7
ONE_EACH = (1, 1, 1, 1)
VIT = {"img_size": 64, "patch_size": 16, "embed_dim": 24, "depth": 1, "num_heads": 2}


def trained(model):
    """Random heads, and BatchNorms before them that are not the identity."""
    for layer in model.modules():
        if isinstance(layer, nn.BatchNorm1d):
            for tensor in (layer.weight, layer.bias, layer.running_mean, layer.running_var):
                nn.init.uniform_(tensor, 0.5, 1.5)
    return tiny.randomise_heads(model, CLASSES).eval()


def assert_rebuilds(classifier, own_logits, width):
    shape, generator = (3, *classifier.probe.shape[1:]), torch.Generator().manual_seed(1)
    pixels = torch.randint(256, shape, generator=generator) / 255
    weight, bias = classifier.affine()
    with torch.no_grad():
        expected = own_logits(pixels)
        rebuilt = classifier.forward(pixels)[0] @ weight.T + bias
    assert weight.shape == (CLASSES, width)
    assert (rebuilt - expected).norm() < 1e-4 * expected.norm()

    other, wanted = classifier.copy(), (weight.flip(0), bias.flip(0))
    other.module.load_state_dict(other.head.set_to(other.module, *wanted), strict=False)
    torch.testing.assert_close(other.affine(), wanted, rtol=1e-3, atol=1e-4)


TIMM = {
    "linear": ("resnet10t", tiny.TIMM_OPTIONS["resnet10t"], 16),
    "1x1 convolution": ("dla46x_c", {}, 256),
    "1x1 convolution in a head module": ("resnetv2_18", {"channels": (8, 8, 8, 16)}, 16),
    "hidden layer": ("mobilenetv3_small_050", {}, 1024),
    "hidden layers before pooling": ("test_convnext", {"head_hidden_size": 20}, 20),
    "mlp head": ("caformer_s18", {}, 2048),
    "batch norm then linear": ("shvit_s1", {"depth": (1, 1, 1)}, 320),
    "two heads, each with a batch norm": ("levit_128s", {"img_size": 64, "depth": (1, 1, 1)}, 384),
    "two heads in a wrapper": ("repvit_m0_9", {"depth": ONE_EACH}, 384),
    "two heads on one input": ("swiftformer_xs", {"layers": ONE_EACH}, 220),
    "two heads on two tokens": ("deit_tiny_distilled_patch16_224", VIT, 48),
    "two pooled tokens": ("pit_ti_distilled_224", {"img_size": 64, "depth": (1, 1, 1)}, 512),
    "branches of two widths": ("crossvit_tiny_240", {"depth": [[1, 1, 0]]}, 96 + 192),
    "learned mix of four": ("efficientvim_m1", {"depths": (1, 1, 1)}, 128 + 192 + 320 + 320),
    "learned mix of eight": ("efficientvim_m1_dist", {"depths": (1, 1, 1)}, 128 + 192 + 320 + 320),
}


@pytest.mark.parametrize("layout", TIMM)
def test_timm(layout):
    name, options, width = TIMM[layout]
    if not timm.is_model(name):
        pytest.skip(f"this timm has no {name}")
    with tiny.seeded(0):
        model = trained(timm.create_model(name, num_classes=CLASSES, **options))
    if "x_dist = self.head_drop(x)\n" in inspect.getsource(type(model)):
        pytest.skip("this timm feeds one token to both heads")
    size = 240 if "crossvit" in name else 64
    classifier = wrap(model, input_size=size)
    assert_rebuilds(classifier, lambda x: model(classifier.preprocessing.normalise(x)), width)


def test_a_linear_layer_on_all_tokens_of_which_one_is_kept():
    class FirstToken(nn.Sequential):
        def forward(self, grid):
            return super().forward(grid.flatten(2).mT)[:, 0]

    with tiny.seeded(0):
        model = trained(nn.Sequential(nn.Conv2d(3, 16, 8, 8), FirstToken(nn.Linear(16, CLASSES))))
    classifier = wrap(model, input_size=16)
    assert_rebuilds(classifier, model, 16)
    assert "selected tokens" in classifier.head_description


@pytest.mark.skipif(not timm.is_model("efficientvim_m1"), reason="this timm has no EfficientViM")
def test_a_learned_mix_is_measured_again_after_training():
    with tiny.seeded(0):
        model = trained(timm.create_model("efficientvim_m1", num_classes=CLASSES, depths=(1, 1, 1)))
    classifier = wrap(model, input_size=64)
    before = classifier.affine()[0]
    (name,) = classifier.head.mixers
    classifier.module.get_parameter(name).view(-1)[0] += 2
    assert not classifier.affine()[0].allclose(before)
    classifier.verify(classifier.probe)


@pytest.mark.parametrize(
    "build",
    [
        lambda: VOLO(
            [1, 1, 1, 1],
            32,
            num_classes=CLASSES,
            embed_dims=(8, 16, 16, 16),
            num_heads=(2, 2, 2, 2),
        ),
        lambda: PoolingHead(tiny.timm_model(num_classes=CLASSES), original_pool=1),
    ],
    ids=["volo", "test-time pooling"],
)
def test_a_maximum_over_positions_is_refused(build):
    with tiny.seeded(0), pytest.raises(ModelError, match="not affine"):
        model = trained(build())
        wrap(model, input_size=32 if isinstance(model, VOLO) else 64)


ENCODER = tiny.TRANSFORMERS_OPTIONS["vit"] | {"image_size": 32}
LEVIT = {"image_size": 64, "depths": [1, 1, 1]}
PERCEIVER = {"num_latents": 4, "d_latents": 16, "d_model": 512, "num_self_attends_per_block": 1}
TRANSFORMERS = {
    "ViTForImageClassification": (ENCODER, 16),
    "ResNetForImageClassification": (tiny.TRANSFORMERS_OPTIONS["resnet"], 16),
    "DeiTForImageClassificationWithTeacher": (ENCODER, 32),
    "LevitForImageClassification": (LEVIT, 384),
    "LevitForImageClassificationWithTeacher": (LEVIT, 384),
    "SwiftFormerForImageClassification": ({"depths": [1, 1, 1, 1]}, 220),
    "Dinov2ForImageClassification": (ENCODER, 32),
    "CLIPForImageClassification": ({"vision_config": ENCODER}, 16),
    "HGNetV2ForImageClassification": ({"stage_num_blocks": [1, 1, 1, 1]}, 2048),
    "PPLCNetForImageClassification": ({"scale": 0.25}, 1280),
    "PerceiverForImageClassificationLearned": (PERCEIVER | {"image_size": 16}, 16),
}


def transformers_model(name, **options):
    kind = getattr(transformers, name, None) or pytest.skip(f"this transformers has no {name}")
    with tiny.seeded(0):
        return trained(kind(kind.config_class(num_labels=CLASSES, **options)))


@pytest.mark.parametrize("name", TRANSFORMERS)
def test_transformers(name):
    options, width = TRANSFORMERS[name]
    model = transformers_model(name, **options)
    classifier = wrap(model, processor=tiny.image_processor(options.get("image_size", 32)))
    assert_rebuilds(classifier, lambda x: model(2 * x - 1)[0], width)


def through(processor, model):
    def logits(pixels):
        inputs = processor(images=list((255 * pixels).round().byte()), return_tensors="pt")
        return model(**inputs).logits

    return logits


def test_a_model_of_patch_lists():
    model = transformers_model(
        "Siglip2ForImageClassification",
        vision_config=tiny.TRANSFORMERS_OPTIONS["vit"] | {"num_patches": 16},
    )
    processor = transformers.Siglip2ImageProcessor(patch_size=8, max_num_patches=16)
    assert_rebuilds(wrap(model, processor=processor), through(processor, model), 16)


def test_a_model_of_palette_indices_has_no_bias_and_still_a_gradient():
    palette = torch.cartesian_prod(*[torch.tensor([-0.5, 0.5])] * 3).tolist()
    processor = transformers.ImageGPTImageProcessor(
        clusters=palette, size={"height": 8, "width": 8}
    )
    model = transformers_model(
        "ImageGPTForImageClassification", vocab_size=9, n_embd=16, n_layer=1, n_head=2
    )
    classifier = wrap(model, processor=processor)
    assert_rebuilds(classifier, through(processor, model), 16)
    pixels = classifier.probe.clone().requires_grad_()
    assert torch.autograd.grad(classifier.logits(pixels)[:, 0].sum(), pixels)[0].any()


class Ending(nn.Module):
    def __init__(self, step):
        super().__init__()
        # The first layer is as wide as the head, to catch a search by width alone.
        self.body = nn.Sequential(nn.Conv2d(3, CLASSES, 1), nn.ReLU(), nn.Flatten())
        self.fc, self.step = nn.Linear(CLASSES * 16, CLASSES), step

    def forward(self, x):
        return self.step(self.fc(self.body(x)))


@pytest.mark.parametrize(
    ("step", "as_logits"),
    [
        pytest.param(lambda y: y / 3 + 1, lambda y: y / 3 + 1, id="temperature"),
        pytest.param(lambda y: y.softmax(1), lambda y: y, id="softmax"),
        pytest.param(lambda y: y.log_softmax(1), lambda y: y, id="log-softmax"),
        pytest.param(lambda y: {"logits": y}, lambda y: y, id="dict"),
        pytest.param(lambda y: (y, None), lambda y: y, id="tuple"),
    ],
)
def test_plain_endings(step, as_logits):
    with tiny.seeded(0):
        model = Ending(step)
    classifier = wrap(model, input_size=4)
    assert_rebuilds(classifier, lambda x: as_logits(model.fc(model.body(x))), CLASSES * 16)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (torch.sigmoid, "sigmoid, as a multi-label head"),
        (torch.relu, "not affine"),
        (torch.tanh, "not affine"),
        (nn.functional.normalize, "not affine"),
        (lambda y: y.roll(1, 1), "not affine"),
        (lambda y: y.argmax(1), "not a score for each class"),
        (torch.Tensor.detach, "does not come from an nn.Linear"),
        (lambda y: y / 0, "NaN|not affine"),
    ],
)
def test_plain_endings_that_are_refused(step, message):
    with tiny.seeded(0), pytest.raises(ModelError, match=message):
        wrap(Ending(step), input_size=4)


@pytest.mark.parametrize("last", [nn.Identity(), nn.Sigmoid(), nn.Flatten(0)])
def test_a_single_logit_is_two_classes(last):
    with tiny.seeded(0):
        body = nn.Sequential(nn.Flatten(), nn.Linear(48, 6), nn.ReLU(), nn.Linear(6, 1))
        pixels = torch.rand(5, 3, 4, 4)
    classifier = wrap(nn.Sequential(body, last), input_size=4, labels=["ill"])
    expected = nn.functional.pad(body(pixels), (1, 0))
    features, logits = classifier.forward(pixels)
    torch.testing.assert_close(logits, expected)
    torch.testing.assert_close(nn.functional.linear(features, *classifier.affine()), expected)
    assert classifier.labels == ("not ill", "ill")
