"""Weights are found by their content, on this disk and on the Hub."""

import gzip
import io
import pickle
import tarfile
import zipfile

import numpy as np
import pytest
import torch
from safetensors.torch import save

from hubscan.hub.source import resolve
from hubscan.hub.weights import all_weight_sets, export_sets

LAYERS = torch.nn.Sequential(torch.nn.Linear(30, 30))
STATE = LAYERS.state_dict()
NOISE = np.random.default_rng(0).bytes(4000)


def written(write, *content, **options):
    write(*content, file := io.BytesIO(), **options)
    return file.getvalue()


def zipped(content, file):
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("run/a", content)


def tarred(content, file):
    with tarfile.open(fileobj=file, mode="w:gz") as archive:
        for name, data in (("notes", NOISE), ("a", content)):
            (entry := tarfile.TarInfo(name)).size = len(data)
            archive.addfile(entry, io.BytesIO(data))


PICKLED = written(torch.save, STATE)
OPTIMISER = torch.optim.Adam(LAYERS.parameters(), weight_decay=0.1).state_dict()
SCANNED = {
    ".old/backup": PICKLED,
    "docs/figure.png": save(STATE),
    "legacy.dat": written(torch.save, STATE, _use_new_zipfile_serialization=False),
    "logs/a/b/optimizer.pt": PICKLED,
    "plain.pkl": pickle.dumps(STATE),
    "arrays.any": pickle.dumps([np.ones(30) * n for n in range(8)]),
    "dictionary.npy": written(lambda file: np.save(file, {"fc.weight": np.ones(500)})),
    "runs/cut.pth": PICKLED[:-100],
    "unnamed.p": written(torch.save, [torch.ones(20, 20) for _ in range(8)]),
}
NAMED = {
    "a.zip": written(zipped, PICKLED),
    "b.tar.gz": written(tarred, PICKLED),
    "c.pth.gz": gzip.compress(save(STATE)),
    "d.gguf.old": b"GGUF" + NOISE,
}
IGNORED = {
    "class_weights.pt": written(torch.save, torch.ones(500)),
    "optimizer.pt": written(torch.save, OPTIMISER | {"state": list(torch.ones(9, 99).clone())}),
    "labels.pkl": pickle.dumps({"class_weight": np.ones(500)}),
    "photos.zip": written(zipped, NOISE),
    "venv/lib/demo.safetensors": save(STATE),
    "venv/pyvenv.cfg": b"home = /usr",
}
MODEL = {"config.json": b'{"architecture": "resnet18"}', "model.safetensors": save(STATE)}


def assert_found(source):
    assert {files[0] for files in all_weight_sets(source)} == {"model.safetensors", *SCANNED}
    assert export_sets(source) == {(name,): "other" for name in NAMED}


def test_in_a_folder(tmp_path):
    for name, content in (MODEL | SCANNED | NAMED | IGNORED).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(content)
    assert_found(resolve(tmp_path))
    assert resolve(tmp_path / "legacy.dat").weights_file == "legacy.dat"


def test_on_the_hub_only_weights_are_downloaded_and_each_file_is_looked_into_once(hub):
    ignored = {name: content for name, content in IGNORED.items() if "venv" not in name}
    hub.add_model("acme/pets", MODEL | SCANNED | NAMED | ignored)
    assert_found(source := resolve("acme/pets"))
    assert not [name for name in NAMED | ignored if (source.folder / name).exists()]
    asked = len(hub.downloads)
    assert resolve("acme/pets") == source and len(hub.downloads) == asked


@pytest.mark.parametrize("name", ["runs/best.pth", "model.pkl"])
def test_a_pointer_to_what_may_be_weights_counts(name, tmp_path):
    pointer = b"version https://git-lfs.github.com/spec/v1\noid sha256:" + b"0" * 64 + b"\nsize 9\n"
    (tmp_path / "runs").mkdir()
    for path, content in (MODEL | {name: pointer}).items():
        (tmp_path / path).write_bytes(content)
    assert (name,) in all_weight_sets(resolve(tmp_path))
