"""An adapter loads as peft itself runs it."""

import peft
import pytest
import torch
from safetensors.torch import load_file, save_file

from hubscan.errors import HubError, ModelError
from hubscan.hub.adapters import with_adapter_base
from hubscan.hub.source import resolve
from hubscan.models.load import default_weights, load, load_stored, read, wrap
from hubscan.models.save import save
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


def test_a_live_peft_model(model, base, tmp_path):
    tuned = save_adapter(tmp_path, model, base)
    assert_same(wrap(tuned, processor=tiny.image_processor()), tuned)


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
        ({"megatron_config": {"a": 1}, "megatron_core": "absent"}, "nothing", "not supported"),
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
