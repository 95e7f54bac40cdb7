"""An adapter loads as peft itself runs it."""

import copy

import peft
import pytest
import torch
import transformers
from safetensors.torch import load_file, save_file

from hubscan.errors import HubError, ModelError
from hubscan.hub.adapters import with_adapter_base
from hubscan.hub.source import resolve
from hubscan.models.base import read_base, rebased
from hubscan.models.load import default_weights, load, load_stored, read, wrap
from hubscan.models.save import restore, save
from tests.support import tiny_models as tiny
from tests.support.adapters import LORA, OUT, QUERY, VALUE, save_adapter

PIXELS = torch.rand(2, 3, 32, 32, generator=torch.Generator().manual_seed(0))
OLD_NAMES = {
    "layers.": "encoder.layer.",
    "q_proj": "attention.query",
    "v_proj": "attention.value",
    "mlp.fc2": "output.dense",
}


@pytest.fixture(scope="module")
def model():
    return tiny.transformers_model(initializer_range=0.3)


@pytest.fixture(scope="module")
def base(model, tmp_path_factory):
    return tiny.save_transformers(tmp_path_factory.mktemp("base"), model)


def opened(address, given=None):
    source = resolve(address)
    return with_adapter_base(source, default_weights(source), None, given)


def assert_same(classifier, tuned):
    expected = tuned(classifier.preprocessing.normalise(PIXELS)).logits
    torch.testing.assert_close(classifier.logits(PIXELS), expected, rtol=1e-4, atol=1e-4)


def as_an_older_release_saved_it(folder):
    def old(text):
        for new, name in OLD_NAMES.items():
            text = text.replace(new, name)
        return text

    path, config = folder / "adapter_model.safetensors", folder / "adapter_config.json"
    torch.save({old(k): v for k, v in load_file(path).items()}, folder / "adapter_model.bin")
    path.unlink()
    config.write_text(old(config.read_text()))


CONFIGS = {
    "lora": lambda: peft.LoraConfig(**LORA, bias="all"),
    "patterns": lambda: peft.LoraConfig(
        **LORA, use_rslora=True, rank_pattern={QUERY: 3}, alpha_pattern={VALUE: 1}
    ),
    "dora on a convolution": lambda: peft.LoraConfig(
        r=2, use_dora=True, target_modules=["projection", QUERY]
    ),
    "lokr": lambda: peft.LoKrConfig(r=2, target_modules=[QUERY]),
    "ia3": lambda: peft.IA3Config(target_modules=[VALUE, OUT], feedforward_modules=[OUT]),
}


@pytest.mark.parametrize("kind", CONFIGS)
def test_kinds_of_adapter_under_new_and_old_names(kind, model, base, tmp_path):
    tuned = save_adapter(tmp_path, model, base, CONFIGS[kind]())
    assert_same(load(opened(tmp_path)), tuned)
    as_an_older_release_saved_it(tmp_path)
    assert_same(load(opened(tmp_path)), tuned)


def test_a_headless_base_on_the_hub_and_the_saved_result(model, hub, tmp_path):
    hub.add_model("acme/base", tiny.save_transformers(tmp_path / "base", model.vit))
    tuned = save_adapter(tmp_path / "lora", model, "acme/base", classes=3)
    hub.add_model("acme/lora", tmp_path / "lora")
    source = opened("acme/lora")
    assert_same(classifier := load(source), tuned)
    save(classifier, source, tmp_path / "out")
    assert_same(classifier, type(model).from_pretrained(tmp_path / "out"))
    assert any("query" in key for key in load_file(tmp_path / "out" / "model.safetensors"))


@pytest.mark.parametrize("kind", ["wrapped", "injected", "inside another module"])
def test_a_live_adapter_is_merged_so_that_the_base_takes_it_out(kind, model, base, tmp_path):
    tuned = live = save_adapter(tmp_path, model, base, peft.LoraConfig(**LORA | {"lora_alpha": 2}))
    if kind == "injected":
        live = tuned.get_base_model()
    if kind == "inside another module":
        live = torch.nn.Sequential(tuned)
    classifier = wrap(live, processor=tiny.image_processor())
    assert_same(classifier, tuned)
    pixels = classifier.preprocessing.normalise(PIXELS)
    features = rebased(classifier, read_base(model)).forward(PIXELS)[0]
    torch.testing.assert_close(features, model.vit(pixels).last_hidden_state[:, 0])
    assert any("lora_A" in key for key in tuned.state_dict())
    assert not any("lora_A" in key for key in restore(classifier, live).state_dict())


def test_a_live_adapter_on_timms_fused_attention_keeps_its_base():
    base = tiny.timm_model("vit_tiny_patch16_224")
    config = peft.LoraConfig(r=2, lora_alpha=0.1, target_modules=["qkv"], init_lora_weights=False)
    classifier = wrap(peft.get_peft_model(copy.deepcopy(base), config))
    reference = rebased(classifier, read_base(base))
    torch.testing.assert_close(reference.logits(PIXELS), wrap(base).logits(PIXELS))
    assert not torch.allclose(reference.logits(PIXELS), classifier.logits(PIXELS), atol=1e-3)


@pytest.mark.parametrize(
    ("published", "tuned_as"),
    [
        ("DeiTForImageClassificationWithTeacher", "DeiTForImageClassification"),
        ("ViTMAEModel", "ViTForImageClassification"),
    ],
)
def test_the_base_is_loaded_as_the_class_that_was_tuned(published, tuned_as, tmp_path):
    published, tuned_as = getattr(transformers, published), getattr(transformers, tuned_as)
    config = published.config_class(image_size=32, **tiny.TRANSFORMERS_OPTIONS["vit"])
    base = tiny.save_transformers(tmp_path / "base", published(config))
    tuned = save_adapter(tmp_path / "lora", tuned_as.from_pretrained(base), base, classes=3)
    assert_same(classifier := load(source := opened(tmp_path / "lora")), tuned)
    save(classifier, source, tmp_path / "out")
    stock = transformers.AutoModelForImageClassification.from_pretrained(tmp_path / "out")
    assert_same(classifier, stock)


def test_the_whole_state_of_a_peft_model_is_refused(model, base, tmp_path):
    state = save_adapter(tmp_path / "lora", model, base).state_dict()
    save_file(state, tiny.save_transformers(tmp_path / "whole", model) / "model.safetensors")
    with pytest.raises(ModelError, match=r"not merged.*merge_and_unload"):
        load(resolve(tmp_path / "whole"))


def test_weights_beside_the_adapter_are_a_second_base(model, base, tmp_path):
    other = tiny.transformers_model(seed=1)
    beside = save_adapter(tiny.save_transformers(tmp_path, other), other, base)
    named = save_adapter(tmp_path, model, base)
    beside.load_state_dict({k: v for k, v in named.state_dict().items() if "default" in k}, False)
    for stored, tuned in zip(read(opened(tmp_path)).sets, (named, beside), strict=True):
        assert_same(load_stored(stored), tuned)


def test_a_base_that_is_gone_can_be_named(model, base, hub, tmp_path):
    tuned = save_adapter(tmp_path, model, "acme/gone")
    with pytest.raises(HubError, match="name it with --base"):
        opened(tmp_path)
    assert_same(load(opened(tmp_path, str(base))), tuned)


def test_an_adapter_from_the_hub_cannot_name_a_local_folder(model, base, hub, tmp_path):
    save_adapter(tmp_path, model, base)
    hub.add_model("acme/lora", tmp_path)
    with pytest.raises(ModelError, match="no Hub id"):
        opened("acme/lora")


@pytest.mark.parametrize(
    ("changes", "dropped", "message"),
    [
        ({"target_modules": [QUERY]}, "nothing", f"does not target .*{VALUE}"),
        ({}, f"{VALUE}.lora_B", "disagree on .*lora_B"),
        ({"r": 3}, "nothing", "cannot merge"),
        ({"r": 10**6}, "nothing", "rank is above"),
        ({"megatron_config": {"a": 1}, "megatron_core": "absent"}, "nothing", "not follow"),
        ({"target_parameters": [f"{QUERY}.weight"]}, "nothing", "target_parameters, a kind that"),
        ({"peft_type": "NEW"}, "nothing", "cannot read"),
    ],
)
def test_refusals(changes, dropped, message, model, base, tmp_path):
    save_adapter(tmp_path, model, base)
    tiny.edit_json(tmp_path / "adapter_config.json", **changes)
    path = tmp_path / "adapter_model.safetensors"
    save_file({k: v.clone() for k, v in load_file(path).items() if dropped not in k}, path)
    with pytest.raises(ModelError, match=message):
        load(opened(tmp_path))
