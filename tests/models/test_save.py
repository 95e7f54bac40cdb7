import json

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from transformers import AutoImageProcessor, AutoModelForImageClassification

from hubscan.errors import ModelError, UsageError
from hubscan.hub.source import resolve
from hubscan.hub.weights import weight_sets
from hubscan.models.files.tensors import read_tensors
from hubscan.models.load import load, wrap
from hubscan.models.save import restore, save
from tests.support import tiny_models as tiny
from tests.support.stock import timm_folder

PIXELS = torch.rand(3, 3, 32, 32, generator=torch.Generator().manual_seed(1))


def trained(classifier):
    """Moves every weight, so that any old tensor in the result shows."""
    with tiny.seeded(2), torch.no_grad():
        for tensor in classifier.module.state_dict().values():
            if tensor.is_floating_point():
                tensor += 0.02 * torch.rand_like(tensor) + 0.02
    return classifier


def as_pickle(folder):
    torch.save(load_file(folder / "model.safetensors"), folder / "pytorch_model.bin")
    (folder / "model.safetensors").unlink()
    return folder


def rewritten(folder, change, metadata=None):
    state = change({k: v.clone() for k, v in load_file(folder / "model.safetensors").items()})
    save_file(state, folder / "model.safetensors", metadata)
    return folder


def halved(state):
    return {k: v.half() if v.ndim > 1 else v for k, v in state.items()}


def stock_logits(folder, inputs):
    if "model_type" not in json.loads((folder / "config.json").read_text()):
        return timm_folder(folder).eval()(inputs)
    AutoImageProcessor.from_pretrained(folder)
    model, report = AutoModelForImageClassification.from_pretrained(
        folder, dtype=torch.float32, output_loading_info=True
    )
    assert not any(report.values())
    return model(inputs).logits


SOURCES = {
    "timm": lambda f: tiny.save_timm(f, labels=["cat", "dög", "bird"], safetensors="both"),
    "timm pickle": lambda f: tiny.save_timm(f, safetensors=False),
    "timm mixed precision": lambda f: rewritten(tiny.save_timm(f), halved),
    "timm vit": lambda f: tiny.save_timm(f, architecture="vit_tiny_patch16_224"),
    "timm wrapper": tiny.save_timm_wrapper,
    "vit": lambda f: tiny.save_transformers(f, labels=["cat", "dög", "bird"]),
    "vit pickle": lambda f: as_pickle(tiny.save_transformers(f)),
    "vit shards": lambda f: tiny.save_transformers(f, max_shard_size="10KB"),
    "vit bfloat16": lambda f: tiny.save_transformers(f, dtype=torch.bfloat16),
    "resnet float16": lambda f: tiny.save_transformers(f, model_type="resnet", dtype=torch.half),
}


@pytest.mark.parametrize("kind", SOURCES)
def test_the_stock_library_loads_what_was_saved(kind, tmp_path):
    folder, out = SOURCES[kind](tmp_path / "in"), tmp_path / "out"
    for name in ("model.onnx", "training_args.bin", "backup.zip", "README.md", "LICENSE"):
        (folder / name).write_text(name)
    before = {path.name: path.read_bytes() for path in folder.iterdir()}
    source = resolve(folder)
    classifier = trained(load(source))

    save(classifier, source, out)

    kept = {"config.json", "preprocessor_config.json", "README.md", "LICENSE"} & before.keys()
    assert {path.name for path in out.iterdir()} == kept | {"model.safetensors"}
    assert all((out / name).read_bytes() == before[name] for name in kept)
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == before
    old, new = read_tensors(source, weight_sets(source)[0])[0], load_file(out / "model.safetensors")
    assert {k: (v.dtype, v.shape) for k, v in new.items()} == {
        k: (v.dtype, v.shape) for k, v in old.items()
    }
    assert not [k for k, v in new.items() if v.is_floating_point() and v.equal(old[k])]
    stock = stock_logits(out, classifier.preprocessing.normalise(PIXELS))
    usual = max(new.values(), key=torch.Tensor.numel)
    for key, tensor in classifier.module.state_dict().items():
        if tensor.is_floating_point():
            tensor.copy_(tensor.to(new.get(key, usual).dtype))
    torch.testing.assert_close(stock, classifier.logits(PIXELS), rtol=1e-4, atol=1e-4)


def test_metadata_survives(tmp_path):
    metadata = {"format": "pt", "licence": "MIT"}
    source = resolve(rewritten(tiny.save_timm(tmp_path / "in"), dict, metadata))
    save(load(source), source, tmp_path / "out")
    with safe_open(tmp_path / "out" / "model.safetensors", "pt") as file:
        assert file.metadata() == metadata


def test_a_config_that_names_its_weights_file_points_to_the_new_one(tmp_path):
    folder = tiny.save_transformers(tmp_path / "in")
    (folder / "model.safetensors").rename(folder / "best.safetensors")
    tiny.edit_json(folder / "config.json", transformers_weights="best.safetensors")
    source = resolve(folder)
    classifier = trained(load(source))
    save(classifier, source, tmp_path / "out")
    stock = stock_logits(tmp_path / "out", classifier.preprocessing.normalise(PIXELS))
    torch.testing.assert_close(stock, classifier.logits(PIXELS))


def test_a_file_that_timm_rearranges_is_saved_in_todays_layout(tmp_path):
    def flat_patches(state):
        return state | {"patch_embed.proj.weight": state["patch_embed.proj.weight"].flatten(1)}

    folder = tiny.save_timm(tmp_path / "in", architecture="vit_tiny_patch16_224")
    source = resolve(rewritten(folder, flat_patches))
    classifier = trained(load(source))
    save(classifier, source, tmp_path / "out")
    stock = stock_logits(tmp_path / "out", classifier.preprocessing.normalise(PIXELS))
    torch.testing.assert_close(stock, classifier.logits(PIXELS))


def test_weights_that_overflow_half_precision_are_not_saved(tmp_path):
    source = resolve(rewritten(tiny.save_timm(tmp_path / "in"), halved))
    classifier = load(source)
    classifier.module.fc.weight[0, 0] = 1e6
    with pytest.raises(ModelError, match=r"fc\.weight are not finite"):
        save(classifier, source, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_the_input_is_never_overwritten(tmp_path):
    source = resolve(tiny.save_timm(tmp_path))
    with pytest.raises(UsageError, match="not empty"):
        save(load(source), source, tmp_path)
    with pytest.raises(UsageError, match="cannot be saved"):
        save(load(source), source, tmp_path / "config.json" / "out")


def test_restore_gives_a_module_like_the_callers():
    original = tiny.timm_model().bfloat16().train()
    original.conv1.requires_grad_(False)
    before = original.fc.weight.clone()
    classifier = trained(wrap(original))

    module = restore(classifier, original)

    assert type(module) is type(original) and module.training
    assert module.fc.weight.equal(classifier.module.fc.weight.bfloat16())
    assert original.fc.weight.equal(before)
    for new, old in zip(module.parameters(), original.parameters(), strict=True):
        assert (new.dtype, new.requires_grad) == (old.dtype, old.requires_grad)
        assert new.is_contiguous()
