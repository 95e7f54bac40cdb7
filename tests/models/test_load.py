import argparse
import json
from functools import partial

import numpy as np
import pytest
import timm
import torch
import transformers
from packaging.version import Version
from PIL import Image
from safetensors.torch import load_file, save_file

from hubscan.errors import ModelError
from hubscan.hub.source import resolve
from hubscan.models.budget import check_memory
from hubscan.models.load import load, read
from tests.support import tiny_models as tiny
from tests.support.stock import timm_folder

IMAGE = Image.fromarray(np.random.default_rng(0).integers(0, 256, (50, 70, 3), np.uint8))


def logits(folder):
    classifier = load(resolve(folder))
    return classifier.logits(classifier.preprocessing.from_image(IMAGE)[None] / 255)


def stock_timm(folder, image=IMAGE):
    model = timm_folder(folder).eval()
    transform = timm.data.create_transform(**timm.data.resolve_data_config(model=model))
    return model(transform(image)[None])


def assert_close(found, expected, tolerance=1e-4):
    assert (found - expected).norm() <= tolerance * expected.norm()


@pytest.mark.parametrize("crop_mode", ["center", "squash", "border"])
def test_timm_folders_give_the_librarys_logits(crop_mode, tmp_path):
    model = tiny.timm_model()
    model.pretrained_cfg.update(crop_pct=0.8, crop_mode=crop_mode)
    assert_close(logits(tiny.save_timm(tmp_path, model)), stock_timm(tmp_path))


def test_a_grey_timm_model(tmp_path):
    tiny.save_timm(tmp_path, channels=1)
    assert_close(logits(tmp_path), stock_timm(tmp_path, IMAGE.convert("L")))


def test_model_args_outrank_a_stale_input_size(tmp_path):
    config = tiny.save_timm(tmp_path, architecture="vit_tiny_patch16_224") / "config.json"
    stale = json.loads(config.read_text())["pretrained_cfg"] | {"input_size": [3, 224, 224]}
    expected = stock_timm(tmp_path)
    tiny.edit_json(config, pretrained_cfg=stale)
    assert_close(logits(tmp_path), expected)


def test_a_flat_config_of_an_older_timm(tmp_path):
    model = tiny.timm_model("test_resnet", num_classes=3)
    config = tiny.save_timm(tmp_path, model) / "config.json"
    expected, settings = logits(tmp_path), json.loads(config.read_text())["pretrained_cfg"]
    config.write_text(json.dumps(settings | {"architecture": "test_resnet", "labels": [*"abc"]}))
    assert_close(logits(tmp_path), expected)
    assert load(resolve(tmp_path)).labels == ("a", "b", "c")


SQUARE = {"height": 32, "width": 32}


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("ViTImageProcessor", {"size": SQUARE, "do_normalize": False}),
        ("ConvNextImageProcessor", {"size": {"shortest_edge": 32}}),
        ("MobileViTImageProcessor", {"size": {"shortest_edge": 40}, "crop_size": SQUARE}),
        ("EfficientNetImageProcessor", {"size": SQUARE, "rescale_offset": True}),
    ],
)
def test_transformers_folders_give_the_librarys_logits(name, options, tmp_path):
    model, processor = tiny.transformers_model(), getattr(transformers, name)(**options)
    model.save_pretrained(tmp_path)
    processor.save_pretrained(tmp_path)
    assert_close(logits(tmp_path), model(**processor(IMAGE, return_tensors="pt")).logits, 1e-3)


def test_a_timm_wrapper_folder(tmp_path):
    classifier = load(resolve(tiny.save_timm_wrapper(tmp_path)))
    assert (classifier.library, classifier.labels) == ("timm", ("cat", "dog", "bird"))


def test_shards_and_half_precision(tmp_path):
    whole = logits(tiny.save_transformers(tmp_path / "whole"))
    assert logits(tiny.save_transformers(tmp_path / "shards", max_shard_size="10KB")).equal(whole)
    half = logits(tiny.save_transformers(tmp_path / "half", dtype=torch.half))
    assert half.dtype == torch.float32
    assert_close(half, whole, 1e-2)


def test_a_training_checkpoint_gives_its_averaged_weights(tmp_path):
    expected = logits(tiny.save_timm(tmp_path))
    (tmp_path / "model.safetensors").unlink()
    checkpoint = {
        "args": argparse.Namespace(lr=0.1),
        "state_dict": tiny.timm_model(seed=1).state_dict(),
        "state_dict_ema": {f"module.{k}": v for k, v in tiny.timm_model().state_dict().items()},
    }
    torch.save(checkpoint, tmp_path / "last.pth.tar")
    assert logits(tmp_path).equal(expected)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_settings_as_windows_editors_save_them(encoding, tmp_path):
    expected = logits(tiny.save_transformers(tmp_path))
    for path in tmp_path.glob("*.json"):
        path.write_text(path.read_text(), encoding=encoding, newline="\r\n")
    assert logits(tmp_path).equal(expected)


def test_a_kernel_named_in_the_config_is_not_fetched(tmp_path):
    expected = logits(tiny.save_transformers(tmp_path))
    tiny.edit_json(tmp_path / "config.json", attn_implementation="someone/kernel")
    assert logits(tmp_path).equal(expected)


def test_a_second_set_of_weights_is_told_apart_and_loaded(tmp_path):
    source = resolve(tiny.save_timm(tmp_path, safetensors="both"))
    first, second = ("model.safetensors",), ("pytorch_model.bin",)
    identity = read(source, first).sets[0].identity()
    assert read(source, second).sets[0].identity() == identity
    state = load_file(tmp_path / first[0])
    torch.save(state | {"fc.bias": state["fc.bias"] + 1}, tmp_path / second[0])
    source = resolve(tmp_path)
    assert read(source, second).sets[0].identity() != identity
    assert load(source, second).affine()[1].allclose(load(source).affine()[1] + 1)


def test_a_side_head_for_training_is_left_out(tmp_path):
    expected, path = logits(tiny.save_timm(tmp_path)), tmp_path / "model.safetensors"
    save_file(tiny.timm_model().state_dict() | {"AuxLogits.fc.bias": torch.ones(10)}, path)
    assert logits(tmp_path).equal(expected)


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["a", "b", "a"], ("a", "b", "a")),
        ({"2": "c", "0": "a"}, ("a", "1", "c")),
        ({"c": 2, "a": 0, "b": 1}, ("a", "b", "c")),
        (["LABEL_0", "LABEL_1", "LABEL_2"], ("0", "1", "2")),
        (["too", "few"], ("0", "1", "2")),
    ],
)
def test_label_names(names, expected, tmp_path):
    tiny.edit_json(tiny.save_timm(tmp_path, num_classes=3) / "config.json", label_names=names)
    assert load(resolve(tmp_path)).labels == expected


def test_imagenet_names_are_marked_as_assumed(tmp_path):
    classifier = load(resolve(tiny.save_timm(tmp_path, num_classes=1000)))
    assert classifier.labels[0].startswith("tench")
    assert "assumed" in classifier.label_origin


@pytest.mark.parametrize("id2label", [["LABEL_0", "LABEL_1", "LABEL_2"], ["0", "1", "2"]])
@pytest.mark.parametrize("label2id", [{"c": 2, "b": 0, "a": 1}, {"9": "2", "7": "0", "8": "1"}])
def test_names_that_only_label2id_holds(id2label, label2id, tmp_path):
    config = tiny.save_transformers(tmp_path, num_classes=3) / "config.json"
    tiny.edit_json(config, id2label=dict(enumerate(id2label)), label2id=label2id)
    assert load(resolve(tmp_path)).labels == tuple(sorted(label2id, key=label2id.get))


def test_a_processor_that_does_not_resize_takes_the_configs_size(tmp_path):
    expected = logits(tiny.save_transformers(tmp_path))
    size = {"height": 224, "width": 224}
    tiny.edit_json(tmp_path / "preprocessor_config.json", do_resize=False, size=size)
    assert logits(tmp_path).equal(expected)


@pytest.mark.parametrize(
    "family",
    ["vit_tiny_patch16_224", "swin_tiny_patch4_window7_224", "convnext_atto", "regnetx_002"],
)
def test_the_installed_timm_builds_the_usual_families_without_memory(family):
    """Loading starts with this. It fails for most under timm 1.0.20, hence the floor."""
    build = partial(timm.create_model, family)
    if family.startswith("regnet") and Version(timm.__version__) < Version("1.0.30"):
        with pytest.raises(ModelError, match="Upgrade timm"):
            check_memory(build, 0)
    else:
        assert all(weight.is_meta for weight in check_memory(build, 0).parameters())
