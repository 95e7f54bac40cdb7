import copy

import pytest
import torch
from torch import nn
from transformers import Dinov2Config, Dinov2ForImageClassification, Dinov2Model

from hubscan.errors import ModelError
from hubscan.hub.source import resolve
from hubscan.models.base import read_base, rebased
from hubscan.models.load import wrap
from tests.support import tiny_models as tiny


def shaken(model, amount, seed=5):
    """Every float tensor moves by `amount` times its own spread, or by that much if it has none."""
    model = copy.deepcopy(model)
    with tiny.seeded(seed), torch.no_grad():
        for key, tensor in model.state_dict().items():
            if tensor.is_floating_point():
                noise = amount * float(tensor.std() or 0.3) * torch.randn_like(tensor)
                tensor += noise.abs() if key.endswith("running_var") else noise
    return model


def assert_backbone_is(classifier, expected, head):
    found = classifier.module.state_dict()
    keys = [key for key in found if not key.startswith(head)]
    assert keys and [key for key in keys if not found[key].equal(expected[key])] == []


@pytest.fixture(scope="module")
def resnet():
    return shaken(tiny.timm_model(), 1, seed=1)


def test_the_backbone_is_the_bases_and_the_head_stays(resnet, tmp_path):
    tuned = shaken(resnet, 2)
    classifier = wrap(tuned)
    result = rebased(classifier, read_base(resolve(tiny.save_timm(tmp_path, resnet))))
    assert_backbone_is(result, resnet.state_dict(), "fc.")
    assert result.module.fc.weight.equal(tuned.fc.weight)
    assert classifier.module.conv1[0].weight.equal(tuned.conv1[0].weight)


def test_a_headless_base_with_old_names_and_another_size(tmp_path):
    base = shaken(tiny.transformers_model(size=48), 1, seed=1)
    tuned, start = tiny.transformers_model(num_classes=3, seed=2), base.vit.state_dict()
    del start["embeddings.position_embeddings"]
    tuned.vit.load_state_dict(start, strict=False)
    tuned = shaken(tuned, 1)
    base.vit.save_pretrained(tmp_path)
    result = rebased(wrap(tuned, processor=tiny.image_processor()), read_base(resolve(tmp_path)))
    expected = tuned.state_dict() | {f"vit.{key}": tensor for key, tensor in start.items()}
    assert_backbone_is(result, expected, "classifier.")


def test_a_base_under_other_names_and_a_new_hidden_layer(resnet):
    tuned = shaken(resnet, 0.3)
    with tiny.seeded(0):
        tuned.fc = nn.Sequential(nn.Linear(16, 4096), nn.ReLU(), nn.Linear(4096, 3))
    result = rebased(wrap(tuned), read_base(nn.Sequential(*resnet.children())))
    floats = {k: t for k, t in resnet.state_dict().items() if t.is_floating_point()}
    assert_backbone_is(result, tuned.state_dict() | floats, "fc.2")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seed": 9}, "same layers, but only"),
        ({"architecture": "vit_tiny_patch16_224"}, "only 0% of the backbone's weights"),
    ],
)
def test_a_false_base_is_refused(resnet, options, message):
    with pytest.raises(ModelError, match=message):
        rebased(wrap(resnet), read_base(tiny.timm_model(**options)))


def test_a_base_that_shares_only_its_first_layers_is_refused(resnet):
    other = copy.deepcopy(resnet)
    other.layer4 = tiny.timm_model(seed=9).layer4
    with pytest.raises(ModelError, match="not this model's base"):
        rebased(wrap(resnet), read_base(other))


def test_a_base_whose_tensors_transformers_splits_on_loading(tmp_path):
    options = tiny.TRANSFORMERS_OPTIONS["vit"] | {"image_size": 32, "use_swiglu_ffn": True}
    base = shaken(Dinov2Model(Dinov2Config(**options)), 1, seed=1)
    base.save_pretrained(tmp_path)
    tuned = shaken(Dinov2ForImageClassification.from_pretrained(tmp_path), 0.3)
    result = rebased(wrap(tuned, processor=tiny.image_processor()), read_base(resolve(tmp_path)))
    expected = {f"dinov2.{key}": tensor for key, tensor in base.state_dict().items()}
    assert_backbone_is(result, expected, "classifier.")


def test_a_base_that_takes_out_nothing_of_what_was_learned_is_refused(resnet):
    tuned = copy.deepcopy(resnet)
    tuned.fc = nn.Sequential(nn.Linear(16, 64), nn.ReLU(), nn.Linear(64, 3))
    with pytest.raises(ModelError, match=r"answers exactly as it does now.*fc\.0\.weight"):
        rebased(wrap(tuned), read_base(resnet))
