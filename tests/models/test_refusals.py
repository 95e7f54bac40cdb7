"""What cannot be judged gets one line that names the cause."""

import json
import shutil
import zipfile
from contextlib import nullcontext
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file, save_file

from hubscan.errors import ModelError
from hubscan.hub.source import ModelSource, resolve
from hubscan.models import limits
from hubscan.models.files.tensors import read_tensors
from hubscan.models.load import load
from tests.support import tiny_models as tiny

HEAD = {"timm": "fc", "vit": "classifier"}
POINTER = "version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 1\n"


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    root = tmp_path_factory.mktemp("saved")
    tiny.save_timm(root / "timm")
    tiny.save_timm(root / "timm vit", architecture="vit_tiny_patch16_224")
    tiny.save_transformers(root / "vit")
    tiny.save_transformers(root / "shards", max_shard_size="10KB")
    return root


@pytest.fixture
def copy(saved, tmp_path):
    return lambda kind: shutil.copytree(saved / kind, tmp_path / "model")


def assert_refused(folder, message):
    with pytest.raises(ModelError, match=message) as caught:
        load(resolve(folder))
    assert "\n" not in str(caught.value)


def edit_weights(folder, change):
    path = folder / "model.safetensors"
    state = change({key: tensor.clone() for key, tensor in load_file(path).items()})
    save_file(state, path)


def scaled(factor):
    return lambda state, head: state | {f"{head}.weight": state[f"{head}.weight"] * factor}


@pytest.mark.parametrize("kind", HEAD)
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s, head: {k: v for k, v in s.items() if head not in k.split(".")}, "weights lack"),
        (lambda s, head: s | {f"{head}.bias": torch.ones(3)}, "shape of .*bias differs"),
        (scaled(0), "all zero"),
        (scaled(torch.nan), "NaN"),
        (scaled(torch.inf), "infinity"),
    ],
)
def test_broken_heads(copy, kind, change, message):
    folder = copy(kind)
    edit_weights(folder, lambda state: change(state, HEAD[kind]))
    assert_refused(folder, message)


def test_finite_weights_with_an_output_that_is_not(copy):
    folder = copy("timm")
    edit_weights(folder, lambda state: state | {"bn1.running_var": -state["bn1.running_var"]})
    assert_refused(folder, "output holds NaN")


def test_weights_of_a_larger_model(copy):
    folder = copy("timm")
    edit_weights(folder, lambda state: state | {"adapter.weight": torch.ones(2)})
    assert_refused(folder, "no place for adapter.weight")


def test_a_head_that_timm_itself_would_fill_at_random(tmp_path):
    tiny.save_timm(tmp_path, architecture="dla46x_c")
    edit_weights(tmp_path, lambda state: {k: v for k, v in state.items() if k[:3] != "fc."})
    assert_refused(tmp_path, "weights lack fc.bias, fc.weight")


def test_backbones(tmp_path):
    assert_refused(tiny.save_timm(tmp_path / "timm", num_classes=0), "backbone")
    assert_refused(
        tiny.save_transformers(tmp_path / "vit", tiny.transformers_model().vit), "backbone"
    )


def test_a_clip_tower_unless_its_outputs_are_named(tmp_path):
    options = tiny.TIMM_OPTIONS["vit_tiny_patch16_224"]
    tiny.save_timm(tmp_path, architecture="vit_base_patch32_clip_224", num_classes=512, **options)
    assert_refused(tmp_path, "CLIP-style image tower")
    tiny.edit_json(tmp_path / "config.json", label_names=[f"c{i}" for i in range(512)])
    assert load(resolve(tmp_path)).num_classes == 512


def nested(depth):
    return {"a": nested(depth - 1)} if depth else 1


@pytest.mark.parametrize(
    ("kind", "changes", "message"),
    [
        ("vit", {"problem_type": "regression"}, "regression head"),
        ("vit", {"auto_map": {"AutoModel": "modeling.Mine"}}, "never runs"),
        ("vit", {"model_type": "bert"}, "no image classifier of type 'bert'"),
        ("vit", {"model_type": "shieldgemma2"}, "language model"),
        ("vit", {"model_type": "timm_wrapper"}, "neither timm's"),
        ("vit", {"model_type": None}, "neither timm's"),
        ("vit", {"quantization_config": {"bits": 4}}, "quantised"),
        ("vit", {"hidden_size": "wide"}, "cannot build"),
        ("timm", {"architecture": "resnet9000"}, "no architecture"),
        ("timm", {"architecture": "hf-hub:some/where"}, "no architecture"),
        ("timm", {"model_args": {"checkpoint_path": "other.pth"}}, "no model option"),
        ("timm", {"model_args": {"colour": "red"}}, "cannot build"),
        ("timm", {"model_args": [1]}, "cannot build"),
        # Limits
        ("vit", {"num_labels": 10**9}, "num_labels to 1,000,000,000; the limit is 200,000"),
        ("timm", {"num_classes": 200_001}, "limit is 200,000"),
        ("timm", {"label_names": [""] * 200_001}, "200,001 classes"),
        ("vit", {"image_size": 100_000}, "limit is 2,048"),
        ("timm", {"pretrained_cfg": {"input_size": [3, 9000, 9000]}}, "limit is 2,048"),
        ("timm", {"pretrained_cfg": {"input_size": [3, -1, 0]}}, "1 to 2,048 px"),
        ("vit", {"image_size": 2048, "patch_size": 1}, "65,536 patches"),
        ("vit", {"num_hidden_layers": 10**8}, "limit is 1,024"),
        ("vit", {"hidden_size": 10**12}, "limit is 1,000,000"),
        ("vit", {"hidden_size": 500_000}, "GB of memory"),
        ("timm vit", {"model_args": {"embed_dim": 300_000}}, "GB of memory"),
        ("timm vit", {"model_args": {"mlp_ratio": 1e9}}, "GB of memory"),
        ("vit", {"notes": nested(20)}, "nested past the limit"),
    ],
)
def test_configs(copy, kind, changes, message):
    folder = copy(kind)
    tiny.edit_json(folder / "config.json", **changes)
    assert_refused(folder, message)


def test_small_weights_that_need_a_huge_attention_table(tmp_path):
    model = tiny.transformers_model(size=256, patch_size=1, hidden_size=4, num_attention_heads=4)
    assert_refused(tiny.save_transformers(tmp_path, model), "GB of memory for one image")


def test_too_many_tensors(copy, monkeypatch):
    monkeypatch.setattr(limits, "MAX_TENSORS", 10)
    assert_refused(copy("vit"), "limit of 10 tensors")


def test_notes_on_the_training_run_are_no_dimension(copy):
    folder = copy("vit")
    tiny.edit_json(folder / "config.json", dataset_size=14_000_000)
    assert load(resolve(folder)).num_classes == 10


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"size": {"height": 50_000, "width": 50_000}}, "limit is 2,048"),
        ({"size": {"height": 64, "width": 64}}, "fails on images of 3 x 64 x 64"),
        ({"crop_pct": 1e-6}, "crop_pct"),
        ({"image_std": [0, 0, 0]}, "processor fails|cannot be normalised"),
        ({"auto_map": {"AutoImageProcessor": "mine.Processor"}}, "never runs"),
    ],
)
def test_processors(copy, changes, message):
    folder = copy("vit")
    tiny.edit_json(folder / "preprocessor_config.json", **changes)
    assert_refused(folder, message)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("model.safetensors", POINTER, "Git LFS pointer.*git lfs pull"),
        ("model.safetensors", "", "truncated or damaged"),
        ("model.safetensors", None, "no PyTorch weights"),
        ("config.json", POINTER, "Git LFS pointer"),
        ("config.json", '{"model_type": ', "cannot be read as JSON"),
        ("config.json", "[]", "JSON object"),
        pytest.param("config.json", "[" * 100_000, "nested past the limit", id="brackets"),
        ("config.json", None, "no config.json"),
        ("preprocessor_config.json", None, "no preprocessor_config.json"),
    ],
)
def test_files(copy, name, content, message):
    path = copy("vit") / name
    path.unlink() if content is None else path.write_text(content)
    assert_refused(path.parent, message)


def test_an_oversized_config(copy):
    folder = copy("vit")
    with (folder / "config.json").open("r+b") as file:
        file.truncate(limits.MAX_CONFIG_BYTES + 1)
    assert_refused(folder, "the limit is 33,554,432")


@pytest.mark.parametrize("safetensors", [True, False])
def test_truncated_weights(safetensors, tmp_path):
    tiny.save_timm(tmp_path, safetensors=safetensors)
    (path,) = tmp_path.glob("*model.*")
    path.write_bytes(path.read_bytes()[:-200])
    assert_refused(tmp_path, "truncated or damaged")


class Touch:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_a_pickle_is_never_run(copy, tmp_path):
    folder = copy("timm")
    (folder / "model.safetensors").unlink()
    torch.save({"fc.weight": Touch(tmp_path / "ran")}, folder / "pytorch_model.bin")
    assert_refused(folder, "could run code")
    assert not (tmp_path / "ran").exists()


def test_a_pickle_that_unpacks_to_far_more(copy):
    folder = copy("timm")
    (folder / "model.safetensors").unlink()
    with zipfile.ZipFile(folder / "pytorch_model.bin", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("archive/data/0", bytes(10**6))
    assert_refused(folder, "unpacks to more")


@pytest.mark.parametrize("shard", ["../outside.safetensors", "..\\outside.safetensors", "{}"])
def test_a_shard_index_cannot_leave_its_folder(copy, shard, tmp_path):
    folder, outside = copy("shards"), tmp_path / "outside.safetensors"
    save_file({"x": torch.ones(1)}, outside)
    index = folder / "model.safetensors.index.json"
    index.write_text(json.dumps({"weight_map": {"x": shard.format(outside)}}))
    assert_refused(folder, "outside")
    with pytest.raises(ModelError, match="outside the model's folder"):
        read_tensors(ModelSource("m", folder), (index.name,))


def test_a_missing_shard(copy):
    folder = copy("shards")
    next(folder.glob("model-00002*")).unlink()
    assert_refused(folder, "model-00002.* is missing")


@pytest.mark.parametrize(("values", "refused"), [(999, False), (1000, True)])
def test_the_limit_on_a_pickle_counts_plain_numbers(values, refused, tmp_path, monkeypatch):
    monkeypatch.setattr("hubscan.models.limits.MAX_PICKLED_VALUES", 1000)
    torch.save({"losses": [0.5] * values}, tmp_path / "last.pth")
    with pytest.raises(ModelError, match="1,000 values") if refused else nullcontext():
        assert read_tensors(ModelSource("m", tmp_path), ("last.pth",)) == ({}, [])
