"""A report's hashes are those of the bytes that were scanned."""

import pytest
from safetensors.torch import load_file, save_file

import hubscan
from hubscan.api import subject
from hubscan.api.check import other_weights
from hubscan.errors import ModelError
from hubscan.hub.weights import sha256
from tests.support import tiny_models as tiny
from tests.support.adapters import save_adapter
from tests.support.cli import IMAGES


def check(model):
    return hubscan.check(model, IMAGES, method="latent", max_images=60, label_column="none")


def change_after(monkeypatch, module, function, change):
    """Another process saves into the folder as soon as `function` has returned."""
    original = getattr(module, function)

    def followed(*arguments):
        result = original(*arguments)
        change()
        return result

    monkeypatch.setattr(module, function, followed)


def replace_weights(folder):
    state = load_file(folder / "model.safetensors")
    save_file(state | {"fc.bias": state["fc.bias"] + 1}, folder / "new")
    (folder / "new").replace(folder / "model.safetensors")


def hashes(files):
    return {file.path: file.sha256 for file in files}


def test_files_that_are_replaced_once_loaded_keep_the_hashes_of_what_was_scanned(
    tmp_path, monkeypatch
):
    def change():
        replace_weights(tmp_path)
        tiny.edit_json(tmp_path / "config.json", label_names=list("abcdefghij"))

    tiny.save_timm(tmp_path)
    scanned = {name: sha256(tmp_path / name) for name in ("model.safetensors", "config.json")}
    change_after(monkeypatch, subject, "read", change)
    model = check(tmp_path).model
    assert hashes(model.weights) | hashes(model.configs) == scanned
    assert all(sha256(tmp_path / name) != digest for name, digest in scanned.items())


@pytest.mark.parametrize("name", ["model.safetensors", "config.json"])
def test_a_file_that_changes_between_two_reads_is_an_error(tmp_path, monkeypatch, name):
    def change():
        if name == "config.json":
            tiny.edit_json(tmp_path / name, label_names=list("abcdefghij"))
        else:
            replace_weights(tmp_path)

    tiny.save_timm(tmp_path, safetensors="both")
    change_after(monkeypatch, other_weights.weights, "export_sets", change)
    with pytest.raises(ModelError, match=f"{name} changed during the scan"):
        check(tmp_path)


def test_the_configs_of_every_scanned_set_are_recorded(tmp_path):
    tiny.save_transformers(tmp_path)
    tiny.transformers_model(seed=1).save_pretrained(tmp_path / "checkpoint-5")
    names = ("config.json", "preprocessor_config.json", "checkpoint-5/config.json")
    assert hashes(check(tmp_path).model.configs) == {n: sha256(tmp_path / n) for n in names}
    alone = check(tmp_path / "checkpoint-5").model
    assert set(hashes(alone.configs)) == {"config.json", "../preprocessor_config.json"}


def test_the_configs_of_an_adapter_and_of_its_base_are_recorded(tmp_path):
    model = tiny.transformers_model()
    save_adapter(tmp_path / "lora", model, base := tiny.save_transformers(tmp_path / "base", model))
    record = check(tmp_path / "lora").model
    assert set(hashes(record.configs)) == {"adapter_config.json"}
    names = ("config.json", "preprocessor_config.json")
    assert hashes(record.adapter_base.configs) == {name: sha256(base / name) for name in names}
