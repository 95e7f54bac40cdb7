"""Checkpoints as training scripts save them load as the plain model does."""

import argparse
import collections
import copy
import dataclasses
import enum
import pathlib
import subprocess

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, prune

from hubscan.errors import ModelError
from hubscan.hub.source import resolve
from hubscan.models.load import load, load_stored, read
from hubscan.models.save import save
from tests.support import tiny_models as tiny

PIXELS = torch.rand(2, 3, 32, 32, generator=torch.Generator().manual_seed(0))


@dataclasses.dataclass
class Config:
    root: pathlib.Path


class Hyperparameters(dict):
    pass


class Schedule(enum.Enum):
    COSINE = 1


@pytest.fixture(scope="module")
def original():
    return tiny.timm_model(zero_init_last=False)


@pytest.fixture
def model(original):
    return copy.deepcopy(original)


@pytest.fixture
def saved(original, tmp_path):
    def write(content, **options):
        (tiny.save_timm(tmp_path / "in", original) / "model.safetensors").unlink()
        torch.save(content, tmp_path / "in" / "run.ckpt", **options)
        return resolve(tmp_path / "in")

    return write


def under(prefix, state):
    return {prefix + key: tensor for key, tensor in state.items()}


def assert_same(classifier, model):
    expected = model.eval()(classifier.preprocessing.normalise(PIXELS))
    rounding = 1e-5 * max(10, expected.abs().max().item())  # It grows with the largest logit.
    torch.testing.assert_close(classifier.logits(PIXELS), expected, rtol=1e-4, atol=rounding)


def with_optimiser(model):
    optimiser = torch.optim.Adam(model.named_parameters(), lr=0)
    model(PIXELS).sum().backward()
    optimiser.step()
    return {"run": {"best": model.state_dict()}, "optimizer_states": [optimiser.state_dict()]}


def with_settings(model):
    settings = Hyperparameters(config=Config(pathlib.Path("data")), schedule=Schedule.COSINE)
    settings["pos_weight"] = torch.ones(10)
    history = collections.defaultdict(list, loss=[np.float32(0.5)], matrix=np.eye(10))
    return {"net": model.state_dict(), "hyper_parameters": settings, "history": history}


def with_inner_wrappers(model):
    names = {"layer2.": "layer2._orig_mod.", "layer3.0.": "layer3.0._checkpoint_wrapped_module."}
    state = model.state_dict()
    for old, new in (names | {"layer4.": "layer4.module."}).items():
        state = {key.replace(old, new): tensor for key, tensor in state.items()}
    return state


def with_loss_and_counters(model):
    extra = {"criterion.weight": torch.ones(10), "layer1.total_ops": torch.zeros(1)}
    return under("net.", model.state_dict() | extra) | {"loss_fn.pos_weight": torch.ones(10)}


def reparametrised(model):
    prune.l1_unstructured(model.layer1[0].conv1, "weight", 0.3)
    nn.utils.spectral_norm(model.layer2[0].conv1)
    parametrizations.spectral_norm(model.layer2[0].conv2)
    parametrizations.weight_norm(model.fc)
    model.fc.parametrizations.weight.original0.data *= 2
    return model.state_dict()


def behind_dropout(model):
    model.fc = nn.Sequential(nn.Dropout(), nn.Linear(16, 3, bias=False))
    return model.state_dict()


def head_beside_backbone(model):
    backbone = {k: v for k, v in model.state_dict().items() if not k.startswith("fc.")}
    return under("encoder.", backbone) | under("classifier.1.", model.fc.state_dict())


SHAPES = [
    with_optimiser,
    with_settings,
    with_inner_wrappers,
    with_loss_and_counters,
    reparametrised,
    behind_dropout,
    head_beside_backbone,
    pytest.param(lambda model: model, id="whole module"),
    pytest.param(lambda model: {"model": nn.DataParallel(model)}, id="parallel module"),
    pytest.param(lambda m: {k: v.numpy() for k, v in m.state_dict().items()}, id="numpy arrays"),
]


@pytest.mark.parametrize("shape", SHAPES)
def test_one_set_is_found(shape, model, saved):
    contents = read(saved(shape(model)))
    assert (len(contents.sets), contents.strays) == (1, [])
    assert_same(load_stored(contents.sets[0]), model)


def test_the_format_from_before_zip_files(model, saved):
    content = {"net": model.state_dict(), "acc": np.float64(1), "args": argparse.Namespace(lr=1)}
    assert_same(load(saved(content, _use_new_zipfile_serialization=False)), model)


@pytest.mark.parametrize(
    "second",
    [
        lambda state: under("ema.ema_model.", state),
        lambda state: under("module.", state),
        lambda state: {"callbacks": [{"best": state}]},
        lambda state: {f"ema_{key.replace('.', '_')}": tensor for key, tensor in state.items()},
        lambda state: {"shadow": {k: v for k, v in state.items() if "running" not in k}},
    ],
)
def test_a_second_set_is_found_under_any_names(second, model, saved):
    other = tiny.timm_model(seed=1, zero_init_last=False)
    contents = read(saved(model.state_dict() | second(other.state_dict())))
    assert contents.strays == []
    for stored, expected in zip(contents.sets, (model, other), strict=True):
        assert_same(load_stored(stored), expected)


@pytest.mark.parametrize(
    "other",
    [
        lambda model: {"shadow_params": list(model.parameters())},
        lambda model: {"optimizer": {"param_groups": [], "state": nn.Linear(3, 3).state_dict()}},
        lambda model: {"teacher": nn.Linear(3, 3).state_dict()},
    ],
)
def test_weights_that_fit_no_set_are_named(other, model, saved):
    extra = other(model)
    strays = read(saved({"model": model.state_dict()} | extra)).strays
    assert strays and all(key.startswith(tuple(extra)) for key in strays)


def test_a_learned_prompt_beside_the_model_is_not_dropped(model, saved):
    extra = {"prompt": torch.ones(3, 32, 32), "mean": torch.ones(3)}
    assert read(saved(under("net.", model.state_dict()) | extra)).strays == ["prompt"]
    with pytest.raises(ModelError, match="no place for mean, prompt"):
        load(saved(model.state_dict() | extra))


def test_a_second_set_among_the_keys_of_a_transformers_model(tmp_path):
    first, second = tiny.transformers_model(), tiny.transformers_model(seed=1)
    (tiny.save_transformers(tmp_path, first) / "model.safetensors").unlink()
    state = under("model.", first.state_dict()) | under("model.vit.ema.", second.state_dict())
    torch.save(state, tmp_path / "pytorch_model.bin")
    heads = [load_stored(stored).affine()[0] for stored in read(resolve(tmp_path)).sets]
    torch.testing.assert_close(heads, [first.classifier.weight, second.classifier.weight])


def test_a_head_of_several_layers_is_not_guessed(model, saved):
    model.fc = nn.Sequential(nn.Linear(16, 16), nn.GELU(), nn.Linear(16, 10))
    with pytest.raises(ModelError, match=r"several layers \(fc.0, fc.2\)"):
        load(saved(model.state_dict()))


def test_a_replaced_head_outranks_the_configs_count_and_is_saved_with_it(tmp_path):
    model = tiny.transformers_model(labels=["a", "b"])
    model.classifier = nn.Sequential(nn.Dropout(), nn.Linear(16, 5))
    source = resolve(tiny.save_transformers(tmp_path / "in", model))
    classifier = load(source)
    assert classifier.labels == tuple("01234") and "2 classes and the head 5" in classifier.notes[1]
    save(classifier, source, tmp_path / "out")
    stock = type(model).from_pretrained(tmp_path / "out")
    assert stock.classifier.weight.equal(model.classifier[1].weight)


class Call:
    def __init__(self, function, *arguments):
        self.call = function, arguments

    def __reduce__(self):
        return self.call


@pytest.mark.parametrize("function", [subprocess.Popen, eval, np.load, torch.load])
def test_a_checkpoint_that_calls_a_function_is_refused(function, model, saved):
    with pytest.raises(ModelError, match="could run code"):
        load(saved({"state_dict": model.state_dict(), "extra": Call(function, "absent")}))


class Writer:
    def __init__(self, path):
        pathlib.Path(path).touch()


def test_a_class_in_a_checkpoint_is_named_and_never_made(model, saved, tmp_path):
    source = saved({"state_dict": model.state_dict(), "log": Call(Writer, str(tmp_path / "ran"))})
    assert "Writer" in load(source).notes[0] and not (tmp_path / "ran").exists()
