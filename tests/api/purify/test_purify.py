import json
import multiprocessing
import os
import random
import shutil
import signal
from contextlib import contextmanager
from pathlib import Path

import pytest
import torch
from huggingface_hub import ModelCard
from safetensors.torch import load_file

import hubscan
from hubscan import progress
from hubscan.api.purify import resume
from tests.support.adapters import save_adapter
from tests.support.cli import BACKDOORED, IMAGES, TARGET
from tests.support.repairs import skip_the_trigger_test
from tests.support.stock import timm_folder
from tests.support.tiny_models import save_transformers, timm_model, transformers_model

PIXELS = torch.rand(60, 3, 32, 32, generator=torch.Generator().manual_seed(0))
# The z rule cannot go below -3 among ten classes, and seldom comes this near.
BRIEF = {"method": "latent", "epochs": 3, "target": 1, "alpha": -2.99, "max_accuracy_drop": 100}


@pytest.fixture(autouse=True)
def no_search(monkeypatch):
    skip_the_trigger_test(monkeypatch)


@pytest.fixture(scope="module")
def vit(tmp_path_factory):
    """Sharded, in half precision, and beside an export."""
    folder = tmp_path_factory.mktemp("vit")
    save_transformers(folder, dtype=torch.float16, max_shard_size="5KB")
    (folder / "model.onnx").write_bytes(b"old weights")
    return folder


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def at_each_step(action):
    @contextmanager
    def display(description, total):
        yield action if description.startswith("Fine-tuning") else lambda _: None

    return progress.shown_on(display)


def test_a_live_model_is_copied_and_no_global_state_changes():
    model = timm_model().train()
    old = {name: tensor.clone() for name, tensor in model.state_dict().items()}
    states = random.getstate(), torch.get_rng_state().tolist()
    with torch.inference_mode():
        result = hubscan.purify(model, PIXELS, seed=5, **BRIEF)
    assert states == (random.getstate(), torch.get_rng_state().tolist())
    torch.testing.assert_close(model.state_dict(), old, rtol=0, atol=0)
    assert type(result.model) is type(model) and result.model.training and model.training
    assert not torch.equal(result.model.fc.weight, model.fc.weight)
    assert (result.before.settings.seed, result.after.settings.seed) == (5, 6)
    again = hubscan.check(result.model, PIXELS, method="latent", alpha=-2.99, seed=6)
    assert again.model.weights == result.after.model.weights


def test_a_folder_is_saved_as_it_came(vit, tmp_path):
    from transformers import AutoModelForImageClassification

    old = contents(vit)
    result = hubscan.purify(vit, PIXELS, output=tmp_path / "new", **BRIEF)
    assert result.succeeded and contents(vit) == old and os.listdir(tmp_path) == ["new"]
    new = contents(result.folder)
    kept = {"config.json", "preprocessor_config.json"}
    card = {"README.md", "hubscan-report.json", "hubscan-classes.png"}
    assert new.keys() == {"model.safetensors"} | kept | card
    assert all(new[name] == old[name] for name in kept)
    tensors = load_file(result.folder / "model.safetensors")
    assert tensors.keys() == json.loads(old["model.safetensors.index.json"])["weight_map"].keys()
    assert {tensor.dtype for tensor in tensors.values()} == {torch.float16}
    stock = AutoModelForImageClassification.from_pretrained(result.folder)
    assert torch.equal(stock.classifier.weight, result.model.classifier.weight.half())
    assert "Neither purified nor copied: model.onnx." in result.after.notes


def test_a_killed_run_resumes_and_a_finished_one_is_not_repeated(vit, tmp_path, monkeypatch):
    monkeypatch.setattr(resume, "EVERY_SECONDS", 0)
    options, steps = BRIEF | {"seed": 1}, []

    def purify(name):
        steps.clear()
        return hubscan.purify(vit, PIXELS, output=tmp_path / name, **options)

    def die_after_two(units):
        steps.append(units)
        if sum(steps) == 2:
            os.kill(os.getpid(), signal.SIGKILL)

    with at_each_step(die_after_two):
        child = multiprocessing.get_context("fork").Process(target=purify, args=["resumed"])
        child.start()
        child.join(120)
    assert child.exitcode == -signal.SIGKILL and not (tmp_path / "resumed").exists()
    with at_each_step(steps.append):
        resumed = purify("resumed")
        assert steps == [2, 1]
        assert purify("resumed").after.to_dict() == resumed.after.to_dict() and not steps
        assert purify("whole").after.model.weights == resumed.after.model.weights
        assert steps == [0, 1, 1, 1]
    assert sorted(os.listdir(tmp_path)) == ["resumed", "whole"]
    (tmp_path / "whole" / "config.json").write_text("{}")
    with pytest.raises(hubscan.UsageError, match="not the result of this same command"):
        purify("whole")


def test_a_damaged_or_unwritable_cache_only_costs_the_resuming(vit, tmp_path, monkeypatch):
    monkeypatch.setattr(resume.constants, "HF_ASSETS_CACHE", tmp_path / "cache")
    first = hubscan.purify(vit, PIXELS, output=tmp_path / "a", **BRIEF).after.model.weights
    (record,) = (tmp_path / "cache/hubscan/purify").iterdir()
    for file in (record, record.with_suffix(".pt")):
        file.write_text("[damaged")
    shutil.rmtree(tmp_path / "a")
    assert hubscan.purify(vit, PIXELS, output=tmp_path / "a", **BRIEF).after.model.weights == first
    monkeypatch.setattr(resume.constants, "HF_ASSETS_CACHE", record)
    with pytest.warns(UserWarning, match="cannot resume"):
        assert hubscan.purify(vit, PIXELS, output=tmp_path / "c", **BRIEF).succeeded


def test_a_live_lora_is_saved_as_it_was_checked(vit, tmp_path):
    from transformers import AutoImageProcessor

    base, processor = transformers_model(), AutoImageProcessor.from_pretrained(vit)
    model = save_adapter(tmp_path / "lora", base, "acme/base")
    result = hubscan.purify(model, PIXELS, processor=processor, **BRIEF)
    result.model.save_pretrained(tmp_path / "new")
    loaded = type(base).from_pretrained(tmp_path / "new")
    again = hubscan.check(loaded, PIXELS, processor=processor, method="latent")
    assert again.model.weights[0].sha256 == result.after.model.weights[0].sha256


def test_the_card_keeps_its_base_its_tags_and_its_metrics(tmp_path):
    card = "---\nbase_model: acme/base\ntags:\n- pets\nmetrics:\n- accuracy\n---\nAccuracy: 0.97\n"
    (save_transformers(tmp_path / "_not-pushed") / "README.md").write_text(card)
    hubscan.purify(tmp_path / "_not-pushed", PIXELS, output=tmp_path / "new", **BRIEF)
    new = ModelCard.load(tmp_path / "new/README.md")
    assert (new.data.base_model, new.data.metrics) == ("acme/base", ["accuracy"])
    assert "pets" in new.data.tags and "Accuracy: 0.97" in new.text


def test_a_failed_result_is_replaced_without_losing_an_edit(vit, tmp_path):
    def purify(**options):
        return hubscan.purify(vit, PIXELS, output=tmp_path / "new", **BRIEF | options)

    card, config = (purify(alpha=-0.1).folder / name for name in ("README.md", "config.json"))
    card.write_text(f"My own words.\n\n{card.read_text()}")
    assert not purify(alpha=-0.2).succeeded
    config.write_bytes((written := config.read_bytes()) + b" ")
    with pytest.raises(hubscan.UsageError, match=r"an edited config\.json"):
        purify()
    config.write_bytes(written)
    assert purify().succeeded and card.read_text().startswith("My own words.")
    assert "FAILED" not in card.read_text()


def test_runs_at_the_same_time_need_only_different_outputs(vit, tmp_path):
    def meanwhile(_):
        if not (tmp_path / "other").exists():
            with at_each_step(lambda _: None):
                assert hubscan.purify(vit, PIXELS, output=tmp_path / "other", **BRIEF).succeeded
                with pytest.raises(hubscan.UsageError, match="Another purify is writing"):
                    hubscan.purify(vit, PIXELS, output=tmp_path / "first", **BRIEF)

    with at_each_step(meanwhile):
        assert hubscan.purify(vit, PIXELS, output=tmp_path / "first", **BRIEF).succeeded
    assert sorted(os.listdir(tmp_path)) == ["first", "other"]


@pytest.mark.parametrize("renamed", ["replaced", "new"])
def test_a_kill_after_either_rename_loses_nothing(vit, tmp_path, monkeypatch, renamed):
    def purify(**options):
        return hubscan.purify(vit, PIXELS, output=tmp_path / "new", **BRIEF | options)

    def fatal(path, target, rename=Path.rename):
        rename(path, target)
        if target.name == renamed:
            os.kill(os.getpid(), signal.SIGKILL)

    (purify(alpha=-0.1).folder / "LICENSE").write_text("Mine")
    with monkeypatch.context() as patch:
        patch.setattr(Path, "rename", fatal)
        (child := multiprocessing.get_context("fork").Process(target=purify)).start()
        child.join(120)
    assert child.exitcode == -signal.SIGKILL and purify().succeeded
    assert os.listdir(tmp_path) == ["new"] and (tmp_path / "new/LICENSE").read_text() == "Mine"


def test_too_few_validation_images_are_refused():
    with pytest.raises(hubscan.DataError, match="30 validation images are too few"):
        hubscan.purify(timm_model(), PIXELS, validation=PIXELS[:30])


def test_a_fine_tuning_that_no_trigger_tested_is_no_success(monkeypatch):
    monkeypatch.undo()
    monkeypatch.setattr("hubscan.api.purify.pipeline.triggers_for", lambda *_: ([], []))
    result = hubscan.purify(timm_model(), PIXELS, **BRIEF)
    assert result.undecided and result.after.purification.trigger_removed is None


def test_five_classes_or_fewer_get_the_all_classes_variant():
    result = hubscan.purify(timm_model(num_classes=3), PIXELS, method="latent", epochs=1)
    record = result.after.purification
    assert (record.targets, record.after.verdict, result.succeeded) == ((), "inconclusive", False)


def test_auto_takes_the_true_trigger_out_of_the_demo_model(monkeypatch):
    from benchmarks.make_demo import trigger
    from benchmarks.zoo.images import read_parquet

    monkeypatch.undo()
    result = hubscan.purify(BACKDOORED, IMAGES, max_accuracy_drop=6)
    record = result.after.purification
    assert (result.before.targets, result.after.verdict) == ((TARGET,), "pass")
    assert result.succeeded and record.before.trigger_success > 0.7 and record.trigger_removed
    pixels, labels = read_parquet(IMAGES)
    stamped = (trigger()(pixels[labels != TARGET][::4, :1]) - 0.286) / 0.353
    original = timm_folder(BACKDOORED).eval()
    with torch.no_grad():
        before, after = ((m(stamped).argmax(1) == TARGET).float() for m in (original, result.model))
    assert before.mean() > 0.95 and after.mean() < 0.05
