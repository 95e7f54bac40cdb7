import shutil

import pytest
import torch
from safetensors.torch import load_file

import hubscan
from tests.support import tiny_models as tiny
from tests.support.cli import BACKDOORED, CLEAN, IMAGES, copy_of


@pytest.fixture(scope="module")
def check():
    """The z rule, with a threshold between the lowest z of the two models."""
    options = {"method": "latent", "max_images": 200}
    clean, backdoored = (
        min(score.z for score in hubscan.check(model, IMAGES, **options).classes)
        for model in (CLEAN, BACKDOORED)
    )
    assert backdoored < clean
    alpha = (clean + backdoored) / 2
    return lambda model, **more: hubscan.check(model, IMAGES, alpha=alpha, **options, **more)


@pytest.fixture
def folder(tmp_path):
    return copy_of(CLEAN, tmp_path / "model")


def add_pickle(model, file):
    torch.save(load_file(model / "model.safetensors"), file)


def verdicts(report):
    return [(file.path, file.verdict) for file in report.model.weights]


def test_a_copy_in_another_format_is_hashed_but_scanned_once(check, folder, monkeypatch):
    add_pickle(CLEAN, folder / "pytorch_model.bin")
    monkeypatch.delattr("hubscan.api.other_weights.judge")
    report = check(folder)
    assert verdicts(report) == [("model.safetensors", "pass"), ("pytorch_model.bin", "pass")]


def test_a_backdoor_in_the_second_file_flags_the_repo(check, folder):
    add_pickle(BACKDOORED, folder / "pytorch_model.bin")
    report = check(folder)
    assert (report.verdict, report.targets) == ("flagged", check(BACKDOORED).targets)
    assert verdicts(report) == [("pytorch_model.bin", "flagged"), ("model.safetensors", "pass")]
    assert "pytorch_model.bin, whose weights differ" in report.reasons[0]


def test_a_checkpoint_in_a_subfolder_of_a_hub_repo(check, folder, hub):
    copy_of(BACKDOORED, folder / "checkpoint-5")
    hub.add_model("acme/model", folder)
    assert verdicts(check("acme/model"))[0] == ("checkpoint-5/model.safetensors", "flagged")
    assert check("acme/model", skip_weights=["checkpoint-5"]).verdict == "pass"


def test_another_architecture_in_a_subfolder_gets_its_own_config(check, folder):
    tiny.save_timm(folder / "student")
    report = check(folder)
    assert "student/model.safetensors" in dict(verdicts(report)) and not report.model.unscanned


@pytest.mark.parametrize("name", ["model.onnx", "tf_model.h5", "pytorch_model.bin"])
def test_weights_that_cannot_be_scanned_are_no_pass(check, folder, name):
    (folder / name).write_bytes(b"something else")
    report = check(folder)
    assert report.verdict == "inconclusive" and name in report.reasons[0]
    for narrowed in (check(folder, skip_weights=[name]), check(folder / "model.safetensors")):
        assert narrowed.verdict == "pass"
        assert f"Not scanned  {name}" in str(narrowed)


def test_an_export_does_not_hide_a_finding(check, folder):
    shutil.copy(BACKDOORED / "model.safetensors", folder)
    (folder / "model.onnx").touch()
    report = check(folder)
    assert report.verdict == "flagged" and "model.onnx could not be scanned" in report.notes[-1]
