import json

import pytest

from hubscan.errors import ModelError, UsageError
from hubscan.hub.source import resolve
from hubscan.hub.weights import export_sets, is_weight_file, weight_sets

TIMM, TRANSFORMERS = {"architecture": "resnet18"}, {"model_type": "vit"}
SAFE, BIN, INDEX = "model.safetensors", "pytorch_model.bin", "model.safetensors.index.json"
SHARDS = ("model-00001-of-00002.safetensors", "model-00002-of-00002.safetensors")
STATE = ("optimizer.pt", "scheduler.pt", "rng_state_0.pth", "training_args.bin", "scaler.pt")


def folder_of(folder, config, names, shards=SHARDS):
    (folder / "config.json").write_text(json.dumps(config))
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(json.dumps({"weight_map": dict(enumerate(shards))}))
    return folder


@pytest.mark.parametrize(
    ("config", "names", "sets"),
    [
        (TIMM, [BIN, SAFE, "a.pth", *STATE], [(SAFE,), (BIN,), ("a.pth",)]),
        (TIMM, ["a.bin", "z.pth.tar"], [("z.pth.tar",), ("a.bin",)]),
        (TIMM, ["optimizer.bin", "z.bin"], [("optimizer.bin",), ("z.bin",)]),
        (TIMM, STATE, []),
        (TRANSFORMERS, [BIN, INDEX, *SHARDS], [(INDEX, *SHARDS), (BIN,)]),
        (TRANSFORMERS, [INDEX, SHARDS[0]], [(INDEX, *SHARDS)]),
        (TRANSFORMERS, [SAFE, INDEX], [(SAFE,)]),
        (TRANSFORMERS, [SAFE, *SHARDS], [(SAFE,), SHARDS]),
        (TRANSFORMERS, [SAFE, "model.fp16.safetensors"], [(SAFE,), ("model.fp16.safetensors",)]),
        (
            TRANSFORMERS | {"transformers_weights": "x/._y.safetensors"},
            [SAFE, "x/._y.safetensors"],
            [("x/._y.safetensors",), (SAFE,)],
        ),
        (
            TRANSFORMERS,
            [SAFE, f"ckpt/{BIN}", "ckpt/optimizer.pt", "logs/x.pt", f".git/{BIN}", f"._{SAFE}"],
            [(SAFE,), (f"ckpt/{BIN}",)],
        ),
    ],
)
def test_weight_sets(tmp_path, config, names, sets):
    assert weight_sets(resolve(folder_of(tmp_path, config, names))) == sets


@pytest.mark.parametrize("shard", ["../x.safetensors", "/x.safetensors", "a\\..\\..\\x", "C:x"])
def test_an_index_cannot_leave_its_folder(tmp_path, shard):
    with pytest.raises(ModelError, match="outside its folder"):
        resolve(folder_of(tmp_path, TRANSFORMERS, [INDEX], [shard]))


def test_a_named_file_is_scanned_alone_and_the_rest_is_noted(tmp_path):
    folder_of(tmp_path, TRANSFORMERS, [BIN, INDEX, *SHARDS, "model.onnx"])
    source = resolve(tmp_path / SHARDS[1])
    assert weight_sets(source) == [(INDEX, *SHARDS)]
    assert f"not scanned: {BIN}" in source.notes[0]
    assert len(weight_sets(resolve(tmp_path / "config.json"))) == 2
    with pytest.raises(UsageError, match="no PyTorch weights"):
        resolve(tmp_path / "model.onnx")


def test_a_link_stays_in_the_folder_that_holds_it(tmp_path):
    (tmp_path / "blob").write_text("w")
    (tmp_path / "snapshot").mkdir()
    (tmp_path / "snapshot" / SAFE).symlink_to(tmp_path / "blob")
    assert resolve(tmp_path / "snapshot" / SAFE).folder == tmp_path / "snapshot"


def test_foreign_weights(tmp_path):
    foreign = ("a.mlpackage/w/weight.bin", "onnx/model.onnx", "openvino_model.bin", "tf_model.h5")
    source = resolve(folder_of(tmp_path, TIMM, [SAFE, *foreign, *STATE]))
    assert export_sets(source) == dict(
        zip([(name,) for name in foreign], ("other", "onnx", "other", "hdf5"), strict=True)
    )
    assert weight_sets(source) == [(SAFE,)]
    assert set(filter(is_weight_file, source.files)) == {SAFE, *foreign}
