"""What cannot be scanned gives one line and exit 2, even with --fail-on never."""

import json

import pytest
import torch
from safetensors.torch import load_file, save_file

from tests.support import tiny_models as tiny
from tests.support.cli import CLEAN, FAST, IMAGES, copy_of, one_error, run

POINTER = b"version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 1\n"


def refusal(model, data=IMAGES, *arguments):
    return one_error(run("check", model, "--data", data, *FAST, "--fail-on", "never", *arguments))


@pytest.fixture
def folder(tmp_path):
    return copy_of(CLEAN, tmp_path / "model")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda state: {k: v for k, v in state.items() if k[:3] != "fc."}, "lack fc.bias"),
        (lambda state: state | {"fc.weight": state["fc.weight"] * torch.nan}, "NaN"),
        (lambda state: state | {"fc.weight": state["fc.weight"] * 0}, "all zero"),
    ],
)
def test_broken_heads(folder, change, cause):
    save_file(change(load_file(CLEAN / "model.safetensors")), folder / "model.safetensors")
    assert cause in refusal(folder)


@pytest.mark.parametrize(
    ("content", "cause"),
    [(POINTER, "LFS pointer"), ((CLEAN / "model.safetensors").read_bytes()[:99_999], "truncated")],
    ids=["pointer", "truncated"],
)
def test_broken_files(folder, content, cause):
    (folder / "model.safetensors").write_bytes(content)
    assert cause in refusal(folder)


def test_no_weights_at_all(folder):
    (folder / "model.safetensors").rename(folder / "model.onnx")
    assert "no PyTorch weights" in refusal(folder)


def test_a_backbone_and_a_clip_tower(tmp_path):
    assert "backbone" in refusal(tiny.save_timm(tmp_path / "backbone", num_classes=0))
    options = tiny.TIMM_OPTIONS["vit_tiny_patch16_224"] | {"num_classes": 512}
    tower = tiny.save_timm(tmp_path / "tower", architecture="vit_base_patch32_clip_224", **options)
    assert "CLIP" in refusal(tower)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"problem_type": "regression"}, "regression"),
        ({"auto_map": {"AutoModelForImageClassification": "own.Model"}}, "never runs"),
    ],
)
def test_other_tasks_and_remote_code(tmp_path, changes, cause):
    folder = tiny.save_transformers(tmp_path / "model")
    (folder / "own.py").write_text(f"open({json.dumps(str(tmp_path / 'ran'))}, 'w')")
    tiny.edit_json(folder / "config.json", **changes)
    assert cause in refusal(folder)
    assert not (tmp_path / "ran").exists()


def test_a_multi_label_mark_needs_images_with_one_label_each(tmp_path):
    folder = tiny.save_transformers(tmp_path / "model")
    tiny.edit_json(folder / "config.json", problem_type="multi_label_classification")
    assert "multi-label" in refusal(folder, IMAGES, "--label-column", "none")
    assert "multi-label, but the images" in run("check", folder, "--data", IMAGES, *FAST).stdout


def test_no_readable_images(tmp_path):
    for name in ("a.png", "b.jpg"):
        (tmp_path / name).write_bytes(b"not an image")
    assert "read" in refusal(CLEAN, tmp_path)


@pytest.mark.parametrize("status", [401, 403, 404, 429])
@pytest.mark.parametrize("cached", [False, True])
def test_refusals_by_the_hub_never_fall_back_on_the_cache(hub, status, cached):
    hub.add_model("acme/model", CLEAN)
    if cached:
        assert run("check", "acme/model", "--data", IMAGES, *FAST).exit_code in (0, 1)
    hub.fail("acme/model", status, headers={"Retry-After": "60"})
    assert f"({status}" in refusal("acme/model")


def test_a_stale_cache(hub):
    repo = hub.add_model("acme/model", CLEAN)
    assert run("check", "acme/model", "--data", IMAGES, *FAST).exit_code in (0, 1)
    repo.commit({"model.safetensors": POINTER})
    with hub.down():
        assert "stale" in refusal("acme/model")
    assert "LFS pointer" in refusal("acme/model")


@pytest.mark.parametrize(
    ("option", "value"), [("--alpha", "2"), ("--alpha", "nan"), ("--seed", -1), ("--device", "tpu")]
)
def test_bad_values(option, value):
    assert option[2:] in refusal(CLEAN, IMAGES, option, value)
