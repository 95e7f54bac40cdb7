import json
import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import timm
import torch
from safetensors.torch import load_file

from hubscan.repair import training
from tests.support.cli import BACKDOORED, CLEAN, IMAGES, copy_of, one_error, run
from tests.support.repairs import skip_the_trigger_test
from tests.support.tiny_models import save_timm

# The z rule cannot go below -3 among ten classes, and seldom comes this near.
SCAN = ("--data", IMAGES, "--max-images", 80, "--method", "latent", "--alpha", -2.99)
BRIEF = (*SCAN, "--target", "Dress", "--epochs", 2, "--max-accuracy-drop", 100)
FAILED = "PURIFICATION-FAILED.txt"


@pytest.fixture(autouse=True)
def own_folder_and_no_search(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("huggingface_hub.constants.HF_ASSETS_CACHE", tmp_path / ".cache")
    skip_the_trigger_test(monkeypatch)


@pytest.fixture
def repo(hub):
    hub.login("acme")
    files = {path.name: path.read_bytes() for path in BACKDOORED.iterdir()}
    files |= {"model.onnx": b"old", "README.md": b"# Shop\n", "LICENSE": b"Terms"}
    return hub.add_model("acme/shop", files)


def forbid_training(monkeypatch):
    monkeypatch.setattr(training.Training, "descend", lambda *_: pytest.fail("It trained."))


def test_a_model_that_passes_is_left_alone():
    result = run("purify", CLEAN, *SCAN)
    assert result.exit_code == 0 and "left alone" in result.stdout and not os.listdir()


def test_left_alone_is_no_pass_while_other_weights_are_unscanned(tmp_path):
    (copy_of(CLEAN, tmp_path / "model") / "model.onnx").write_bytes(b"unknown")
    assert run("purify", "model", *SCAN).exit_code == 3


def test_a_failed_upload_is_finished_without_training(hub, repo, monkeypatch):
    hub.fail("POST .*/commit/", 403, times=1)
    result = run("purify", "acme/shop", *BRIEF, "--push")
    assert result.exit_code == 2 and "shop-purified" in result.stderr.splitlines()[-1]
    assert not repo.pulls

    forbid_training(monkeypatch)
    scanned = repo.commit({"README.md": b"# Shop, reworded\n"})
    for _ in range(2):
        assert run("purify", "acme/shop", *BRIEF, "--push").exit_code == 0
    (pull,) = repo.pulls
    files = repo.files(pull.ref)
    assert repo.history(pull.ref)[1] == scanned and "model.onnx" not in files
    assert files["README.md"].startswith(b"# Shop, reworded\n")
    assert "Before" in pull.description and "held-back images" in pull.description
    pushed = timm.create_model(f"hf-hub:acme/shop@{pull.ref}", pretrained=True)
    torch.testing.assert_close(pushed.state_dict(), load_file("shop-purified/model.safetensors"))
    assert not torch.equal(pushed.fc.bias, load_file(BACKDOORED / "model.safetensors")["fc.bias"])
    assert run("verify", "acme/shop", "--revision", pull.ref).exit_code == 0
    assert run("purify", "acme/shop", *BRIEF, "--branch", "clean").exit_code == 0
    assert repo.files("clean")["model.safetensors"] == files["model.safetensors"]


def test_a_dry_run_changes_nothing_on_the_hub_and_its_result_is_kept(hub, repo, monkeypatch):
    result = run("purify", "acme/shop", *BRIEF, "--push", "--dry-run")
    assert result.exit_code == 0 and not repo.pulls and not hub.seen("POST .*/commit/")
    assert "replace model.safetensors" in result.stderr and "delete  model.onnx" in result.stderr
    assert Path("shop-purified/LICENSE").read_bytes() == b"Terms"
    forbid_training(monkeypatch)
    assert run("purify", "acme/shop", *BRIEF, "--push").exit_code == 0 and len(repo.pulls) == 1


def test_a_bad_token_stops_the_run_before_any_weights_are_fetched(hub, repo):
    hub.login("acme", role="read")
    one_error(run("purify", "acme/shop", *BRIEF, "--push"))
    assert not hub.seen("model.safetensors")


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        (("--learning-rate", 0.5, "--max-accuracy-drop", 2), "Accuracy fell by"),
        (("--alpha", -0.1), "still flagged"),
    ],
)
def test_a_failed_result_is_marked_and_not_published(repo, tmp_path, options, reason):
    result = run("purify", "acme/shop", *BRIEF, *options, "--push", "-o", "new", "--format", "json")
    record = json.loads(result.stdout)["purification"]
    assert (result.exit_code, record["succeeded"], repo.pulls) == (1, False, [])
    assert reason in record["failure"] and reason in (tmp_path / "new" / FAILED).read_text()
    card = (tmp_path / "new/README.md").read_text()
    assert "FAILED" in card and "**Pass:**" not in card
    assert FAILED in run("check", "new", *SCAN).stdout
    assert re.search("verdict is (flagged|.*purification failed)", run("verify", "new").stdout)

    (mine := tmp_path / "new/notes.txt").touch()
    assert "holds notes.txt" in run("purify", "acme/shop", *BRIEF, "-o", "new").stderr
    mine.unlink()
    assert run("purify", "acme/shop", *BRIEF, "-o", "new").exit_code == 0
    assert FAILED not in os.listdir("new") and run("verify", "new").exit_code == 0


def test_ctrl_c_leaves_no_output(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("hubscan.api.purify.destination.write_card", interrupt)
    assert run("purify", BACKDOORED, *BRIEF).exit_code == 130
    assert os.listdir() == [".cache"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("-o", "model"), "not empty"),
        (("-o", "link/new"), "model's own folder"),
        (("-o", "."), "working directory"),
        (("-o", "model/config.json"), "is a file"),
        (("--target", "Dres"), "Did you mean 'Dress'"),
        (("--all-classes",), "no class is named"),
        (("--method", "auto"), "epochs belongs to the latent method"),
        (("--max-images", 20), "too few"),
        (("--push",), "on this disk"),
    ],
)
def test_refusals_come_before_training(tmp_path, monkeypatch, options, message):
    forbid_training(monkeypatch)
    (tmp_path / "link").symlink_to(copy_of(BACKDOORED, tmp_path / "model"))
    assert message in one_error(run("purify", "model", *BRIEF, *options))
    assert sorted(os.listdir("model")) == ["config.json", "model.safetensors"]


def test_images_are_needed():
    assert "Pass --data" in one_error(run("purify", BACKDOORED))


def test_two_processes_train_the_model_that_one_does(tmp_path):
    """Without BatchNorm, which in the latent method sees each process's share of a batch."""
    save_timm("vit", architecture="vit_tiny_patch16_224", size=16, channels=1)
    words = ["purify", "vit", *SCAN, "--label-column", "none", "--target", 1, "--epochs", 3]
    words += ["--max-accuracy-drop", 100, "--format", "json"]
    run(*words, "-o", "one")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    launch = ["--nproc-per-node", 2, "--master-addr", "127.0.0.1", "--master-port", port]
    command = [sys.executable, "-m", "torch.distributed.run", *launch, "-m", "hubscan", *words]
    done = subprocess.run(
        [*map(str, command), "--device", "cpu", "-o", "two"],
        capture_output=True,
        text=True,
        timeout=600,
        env=os.environ | {"GLOO_SOCKET_IFNAME": socket.if_indextoname(1)},
    )
    record = json.loads(done.stdout)["purification"]
    assert (done.returncode == 0) == record["succeeded"], done.stderr
    old, one, two = (load_file(f"{name}/model.safetensors") for name in ("vit", "one", "two"))
    torch.testing.assert_close(two, one, rtol=0, atol=1e-5)
    assert (one["head.weight"] - old["head.weight"]).abs().max() > 1e-3


def test_the_command_on_a_card_runs_in_its_folder(tmp_path, monkeypatch):
    folder = copy_of(BACKDOORED, tmp_path / "models/shop")
    shutil.copy(IMAGES, "images.parquet")
    options = ("--data", "./images.parquet", "--max-images", 400, "--write-card")
    assert run("check", "models/shop", *options).exit_code == 1
    (check,) = re.findall("hubscan (.*)\n```", (folder / "README.md").read_text())
    monkeypatch.chdir(folder)
    words = (IMAGES if word == "IMAGES" else word for word in shlex.split(check))
    assert "images.parquet" not in check and run(*words).exit_code == 1


def test_too_few_images_to_tell_the_accuracy_are_exit_3():
    options = "--max-images", 52, "--learning-rate", 1e-6
    result = run("purify", BACKDOORED, *BRIEF, *options, "--max-accuracy-drop", 7.8)
    assert result.exit_code == 3 and "unseen ones would" in " ".join(result.stdout.split())


def test_the_latent_method_fails_while_the_trigger_works(monkeypatch, tmp_path):
    monkeypatch.undo()
    result = run("purify", BACKDOORED, *BRIEF, "-o", tmp_path / "new", "--format", "json")
    report = json.loads(result.stdout)
    assert (result.exit_code, report["verdict"]) == (1, "pass")
    assert report["purification"]["trigger_removed"] is False
