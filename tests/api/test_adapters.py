"""A peft adapter through each verb."""

import json
import shutil

import pytest
import torch

import hubscan
from hubscan.api.base_choice import open_base
from hubscan.api.job import make_job
from hubscan.api.subject import open_model
from hubscan.hub.weights import sha256
from tests.support import tiny_models as tiny
from tests.support.adapters import save_adapter
from tests.support.cli import IMAGES, run
from tests.support.repairs import skip_the_trigger_test

QUICK = {"method": "latent", "max_images": 120, "label_column": "none", "alpha": -2.99}
FLAGS = [word for key, value in QUICK.items() for word in (f"--{key.replace('_', '-')}", value)]


@pytest.fixture(scope="module")
def model():
    return tiny.transformers_model(initializer_range=0.3)


@pytest.fixture
def base(model, tmp_path):
    return tiny.save_transformers(tmp_path / "base", model)


def change(base):
    tiny.save_transformers(base, seed=1, initializer_range=0.3)


def test_the_card_holds_both_hashes_and_a_changed_base_no_longer_matches(model, base, tmp_path):
    save_adapter(folder := tmp_path / "lora", model, base)
    assert run("check", folder, "--data", IMAGES, *FLAGS, "--write-card").exit_code == 0
    card = (folder / "README.md").read_text().partition("Backdoor scan")[2]
    assert sha256(folder / "adapter_model.safetensors") in card
    assert sha256(base / "model.safetensors") in card
    assert str(base) not in card + (folder / "hubscan-report.json").read_text()
    assert run("verify", folder).exit_code == 0
    change(base)
    result = run("verify", folder)
    assert result.exit_code == 1 and "changed" in result.output


@pytest.mark.parametrize("named", ["google/base", "stranger/base", "a folder"])
def test_its_base_is_compared_with_only_from_a_known_publisher(named, model, base, hub, tmp_path):
    if "/" in named:
        hub.add_model(named, base)
    save_adapter(folder := tmp_path / "lora", model, named if "/" in named else base)
    job = make_job(IMAGES)
    found = open_base(open_model(folder, job), job)
    assert (found.record is not None) == (found.notes == ()) == (named == "google/base")


def test_the_callers_base_stands_in(model, base, tmp_path):
    save_adapter(folder := tmp_path / "lora", model, base)
    moved = base.rename(tmp_path / "moved")
    report = hubscan.check(folder, IMAGES, base=moved, **QUICK)
    assert report.model.adapter_base.name == report.settings.base == str(moved)


def test_an_audit_scans_it_again_once_its_base_has_changed(model, base, tmp_path, monkeypatch):
    monkeypatch.setattr("hubscan.report.formats.html._plot", lambda report: "")
    save_adapter(tmp_path / "models" / "lora", model, "base")

    def recorded():
        (entry,) = hubscan.audit(
            tmp_path / "models", IMAGES, output=tmp_path / "o", **QUICK
        ).entries
        return json.loads(entry.report.read_text())["model"]["adapter_base"]["weights"][0]["sha256"]

    first = recorded()
    change(base)
    assert first != recorded() == sha256(base / "model.safetensors")


def test_a_purified_adapter_is_pushed_as_a_whole_model(model, base, hub, tmp_path, monkeypatch):
    skip_the_trigger_test(monkeypatch)
    save_adapter(folder := tmp_path / "lora", model, "acme/base")
    shutil.copy(folder / "adapter_model.safetensors", folder / "backup")
    hub.login("acme")
    hub.add_model("acme/base", base)
    repo = hub.add_model("acme/lora", folder)
    options = "--target", 1, "--epochs", 1, "--max-accuracy-drop", 100, "--output", tmp_path / "new"
    result = run("purify", "acme/lora", "--data", IMAGES, *FLAGS, *options, "--push")
    assert result.exit_code == 0, result.output
    pushed = {name for name in repo.files("refs/pr/1") if not name.startswith("hubscan")}
    assert pushed == {"README.md", "config.json", "preprocessor_config.json", "model.safetensors"}
    stock = type(model).from_pretrained(tmp_path / "new")
    assert not torch.equal(stock.classifier.weight, model.classifier.weight)
