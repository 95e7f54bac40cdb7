import pytest
import torch
from torch import nn

from hubscan.models import winograd
from hubscan.models.fast import accelerated
from hubscan.models.load import wrap
from tests.support import tiny_models as tiny

PIXELS = torch.rand(5, 3, 32, 32, generator=torch.Generator().manual_seed(1))


def with_statistics(model):
    """Fresh BatchNorms are the identity, which any folding would get right."""
    with tiny.seeded(0):
        for layer in model.modules():
            if isinstance(layer, nn.BatchNorm2d):
                for tensor in (layer.weight, layer.running_var):
                    nn.init.uniform_(tensor, 0.5, 1.5)
                for tensor in (layer.bias, layer.running_mean):
                    nn.init.normal_(tensor, std=0.2)
    return model


def norms(classifier):
    return sum(isinstance(layer, nn.BatchNorm2d) for layer in classifier.module.modules())


def assert_same(fast, slow):
    results = []
    for classifier in (fast, slow):
        pixels = PIXELS.clone().requires_grad_()
        features, logits = classifier.forward(pixels)
        gradient = torch.autograd.grad(logits[:, 1].sum(), pixels)[0]
        results.append((features, logits, gradient, *classifier.affine()))
    for found, expected in zip(*results, strict=True):
        assert (found - expected).norm() <= 1e-3 * expected.norm()
    fast.verify(PIXELS)


MODELS = {
    "timm resnet": (tiny.timm_model, {}),
    "timm BatchNormAct2d": (lambda: tiny.timm_model("test_efficientnet", pad_type="same"), {}),
    "transformers resnet": (
        lambda: tiny.transformers_model("resnet"),
        {"mean": 0.5, "std": 0.5, "input_size": 32},
    ),
}


@pytest.mark.parametrize("kind", MODELS)
def test_every_batch_norm_is_folded_and_the_original_untouched(kind):
    build, options = MODELS[kind]
    classifier = wrap(with_statistics(build()), **options)
    before = {key: value.clone() for key, value in classifier.module.state_dict().items()}

    with torch.inference_mode():
        fast = accelerated(classifier)

    assert norms(fast) == 0 < norms(classifier)
    assert_same(fast, classifier)
    torch.testing.assert_close(dict(classifier.module.state_dict()), before, rtol=0, atol=0)


class Wired(nn.Module):
    """One pair that can be folded, then one that `wiring` connects."""

    def __init__(self, wiring):
        super().__init__()
        self.stem = nn.Sequential(nn.Conv2d(3, 4, 3), nn.BatchNorm2d(4), nn.ReLU())
        self.conv, self.norm = nn.Conv2d(4, 4, 1), nn.BatchNorm2d(4)
        self.fc, self.wiring = nn.Linear(4, 3), wiring

    def forward(self, x):
        return self.fc(self.wiring(self, self.stem(x)).tanh().mean((2, 3)))


def overwriting(model, x):
    x = model.conv(x)
    x[:, 0] = 1
    return model.norm(x)


@pytest.mark.parametrize(
    ("wiring", "left"),
    [
        pytest.param(lambda m, x: m.norm(m.conv(x)), 0, id="plain"),
        pytest.param(lambda m, x: m.norm(y := m.conv(x)) + y, 1, id="output read twice"),
        pytest.param(lambda m, x: m.norm(m.conv(x).relu_()), 1, id="in-place step between"),
        pytest.param(lambda m, x: m.norm(m.conv(m.conv(x))), 1, id="convolution used twice"),
        pytest.param(lambda m, x: m.norm(m.conv(m.norm(x))), 1, id="norm used twice"),
        pytest.param(lambda m, x: m.norm(m.conv(x)) + m.norm.eps, 2, id="folded copy fails"),
        pytest.param(overwriting, 2, id="folded copy differs"),
    ],
)
def test_only_what_keeps_the_function_is_folded(wiring, left):
    with tiny.seeded(0):
        classifier = wrap(with_statistics(Wired(wiring)), example=PIXELS)
    fast = accelerated(classifier)
    assert norms(fast) == left
    assert fast.module is not classifier.module
    assert_same(fast, classifier)


def test_a_batch_norm_inside_the_head_stays():
    with tiny.seeded(0):
        layers = nn.Conv2d(3, 8, 3), nn.BatchNorm2d(8), nn.ReLU(), nn.Conv2d(8, 3, 1)
        model = nn.Sequential(*layers, nn.BatchNorm2d(3), nn.AdaptiveAvgPool2d(1), nn.Flatten())
    classifier = wrap(with_statistics(model), example=PIXELS)
    fast = accelerated(classifier)
    assert norms(fast) == 1
    assert_same(fast, classifier)


@pytest.mark.parametrize("size", [(3, 16, 16), (7, 7, 9), (1, 57, 30), (30, 1, 2)])
@pytest.mark.parametrize("bias", [True, False])
def test_tiled_convolutions_give_the_same_logits_and_gradient(monkeypatch, size, bias):
    monkeypatch.setattr(winograd, "has_narrow_vectors", lambda: True)
    monkeypatch.setattr(winograd, "VALUES_AT_ONCE", 40_000)
    with tiny.seeded(0):
        layers = nn.Conv2d(3, 64, 1), nn.Conv2d(64, 72, 3, padding=1, bias=bias), nn.ELU(True)
        model = nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(72, 3))
        pixels = torch.rand(size[0], 3, *size[1:], requires_grad=True)
    plain = wrap(model, example=torch.rand(2, 3, 16, 16))
    fast = accelerated(plain)
    expected, found = (own.logits(pixels) for own in (plain, fast))
    gradients = [torch.autograd.grad(y.sum(), pixels)[0] for y in (found, expected)]
    assert {"kernels", "kernels_backwards"} <= vars(fast.module[1]).keys()
    torch.testing.assert_close(found, expected)
    assert (gradients[0] - gradients[1]).norm() < 1e-4 * gradients[1].norm()
