"""Real exports are recognised as copies, and any changed value is noticed."""

import copy
import warnings
from functools import partial

import h5py
import msgpack
import numpy as np
import onnx
import pytest
import torch

from hubscan.errors import ModelError
from hubscan.hub.source import resolve
from hubscan.hub.weights import export_sets
from hubscan.models.copies import export_difference
from hubscan.models.load import wrap
from tests.support import tiny_models as tiny

SWIN = {"img_size": 32, "embed_dim": 8, "depths": (2,), "num_heads": (2,), "window_size": 4}


def trained(architecture, **options):
    model = tiny.timm_model(architecture, **options)
    with tiny.seeded(1):
        for tensor in model.state_dict().values():
            if tensor.is_floating_point():
                tensor += 0.1 * torch.rand_like(tensor)
    return model


def to_onnx(model, folder, **saving):
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(model, (torch.rand(1, 3, 32, 32),), folder / "m.onnx", dynamo=False)
    onnx.save(onnx.load(folder / "m.onnx"), folder / "m.onnx", **saving)


def kernels(model):
    for key, tensor in model.state_dict().items():
        order = (*range(2, tensor.ndim), 1, 0) if tensor.ndim > 1 else range(tensor.ndim)
        yield key, tensor.permute(tuple(order)).contiguous().numpy()


def to_hdf5(model, folder):
    with h5py.File(folder / "tf_model.h5", "w") as file:
        file.update({key.replace(".", "/"): array for key, array in kernels(model)})
        file["optimizer_weights/m"] = np.arange(99.0)


def to_flax(model, folder):
    packed = {k: msgpack.packb((a.shape, a.dtype.name, a.tobytes())) for k, a in kernels(model)}
    tree = {key: msgpack.ExtType(1, data) for key, data in packed.items()}
    (folder / "flax_model.msgpack").write_bytes(msgpack.packb(tree))


def to_half_npz(model, folder):
    np.savez(folder / "p.npz", **dict(kernels(copy.deepcopy(model).half())))


def compared(classifier, folder):
    ((files, kind),) = export_sets(source := resolve(folder)).items()
    return export_difference(classifier, source, files, kind)


@pytest.mark.parametrize(
    ("architecture", "options", "export"),
    [
        ("resnet10t", {}, partial(to_onnx, save_as_external_data=True, location="m.onnx_data")),
        ("swin_tiny_patch4_window7_224", SWIN, to_onnx),
        ("resnet10t", {}, to_hdf5),
        ("vit_tiny_patch16_224", {}, to_flax),
        ("resnet10t", {}, to_half_npz),
    ],
)
def test_a_copy_and_one_changed_value(architecture, options, export, tmp_path):
    model = trained(architecture, **options)
    classifier = wrap(model)
    export(model, tmp_path)
    assert compared(classifier, tmp_path) is None
    name, weight = [(n, p) for n, p in model.named_parameters() if p.ndim > 1][3]
    weight.data.view(-1)[5] += 0.01
    (changed := tmp_path / "changed").mkdir()
    export(model, changed)
    assert name in compared(classifier, changed)


def test_an_export_with_a_further_layer(tmp_path):
    model = trained("resnet10t")
    to_hdf5(torch.nn.Sequential(model, torch.nn.Linear(10, 10)), tmp_path)
    assert "2 tensors that the scanned model lacks" in compared(wrap(model), tmp_path)


def test_an_export_cannot_read_other_files(tmp_path):
    model = trained("resnet10t")
    (graph := tmp_path / "a").mkdir()
    to_onnx(model, graph, save_as_external_data=True, location="other")
    with pytest.raises(ModelError, match="not beside it"):
        compared(wrap(model), graph)
    with h5py.File(tmp_path / "tf_model.h5", "w") as file:
        file["a"] = h5py.ExternalLink("elsewhere.h5", "/a")
    with pytest.raises(ModelError, match="links to other files"):
        compared(wrap(model), tmp_path)


class Around(torch.nn.Module):
    """The model's tensors in another graph."""

    def __init__(self, model, function):
        super().__init__()
        self.model, self.function = model, function

    def forward(self, pixels):
        return self.function(self.model, pixels)


@pytest.mark.parametrize(
    ("function", "problem"),
    [
        (lambda model, x: model(x).softmax(1), None),
        (lambda model, x: model(x).roll(1, 1), "other answers"),
        (lambda model, x: model(x) * torch.where(x[:, :1, 0, 0] > 9, -1, 1), "decisions"),
    ],
)
def test_the_same_tensors_in_another_graph(function, problem, tmp_path):
    model = trained("resnet10t")
    to_onnx(Around(model, function).eval(), tmp_path)
    found = compared(wrap(model), tmp_path)
    assert problem in found if problem else found is None


def test_a_graph_that_normalises_its_input_is_a_copy(tmp_path):
    model = trained("vit_tiny_patch16_224")
    to_onnx(Around(model, lambda model, x: model((x - 0.5) / 0.5)).eval(), tmp_path)
    assert compared(wrap(model), tmp_path) is None


def test_the_graph_of_a_transformers_vit_is_a_copy(tmp_path):
    model = tiny.transformers_model(initializer_range=0.3)
    to_onnx(Around(model, lambda model, x: model(x).logits).eval(), tmp_path)
    assert compared(wrap(model, processor=tiny.image_processor()), tmp_path) is None
