"""Five real repos, read from the Hub itself.

The download runs in a subprocess, since this process's client is bound to the loopback Hub.
"""

import json
import os
import shutil
import subprocess
import sys
from types import SimpleNamespace

import pytest
import timm
import torch
import transformers
from matplotlib.cbook import get_sample_data
from PIL import Image

from hubscan.api.base_choice import open_base
from hubscan.api.job import make_job
from hubscan.api.subject import open_model
from hubscan.hub.source import resolve
from hubscan.models.load import load
from tests.support.cli import run
from tests.support.stock import timm_folder

pytestmark = pytest.mark.real_hub

CLASSIFIERS = (
    "timm/resnet18.a1_in1k",
    "timm/resnet50.a1_in1k",
    "microsoft/resnet-50",
    "google/vit-base-patch16-224",
)
HEADLESS = "facebook/dinov2-small"
IMAGES = 8
OPTIONS = "--base", "none", "--method", "latent", "--format", "json"
PROBE = """
import sys, huggingface_hub
for name in sys.argv[1:]:
    huggingface_hub.hf_hub_download(name, "config.json")
"""


def python(*arguments, home):
    env = os.environ | json.loads(os.environ["HUBSCAN_OWN_HUB"]) | {"HF_HOME": str(home)}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, env=env, capture_output=True, text=True)


@pytest.fixture(scope="module")
def photo():
    with get_sample_data("grace_hopper.jpg") as file:
        return Image.open(file).convert("RGB")


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """An empty cache. The client alone decides about skipping, so that hubscan's faults show."""
    probe = python("-c", PROBE, *CLASSIFIERS, HEADLESS, home=tmp_path_factory.mktemp("probe"))
    if probe.returncode:
        pytest.skip(f"the models cannot be fetched: {probe.stderr.strip().splitlines()[-1]}")
    folder = tmp_path_factory.mktemp("home")
    yield folder
    shutil.rmtree(folder)  # 700 MB


@pytest.fixture(scope="module")
def images(photo, tmp_path_factory):
    folder = tmp_path_factory.mktemp("images")
    for n in range(IMAGES):
        photo.crop((24 * n, 12 * n, 24 * n + 300, 12 * n + 300)).save(folder / f"{n}.png")
    return folder


@pytest.fixture(scope="module")
def online(home, images):
    command = "-m", "hubscan", "check", *CLASSIFIERS, HEADLESS, "--data", images, *OPTIONS
    done = python(*command, home=home)
    reports = {r["model"]["name"]: r for r in map(json.loads, done.stdout.splitlines())}
    assert tuple(reports) == CLASSIFIERS, done.stderr
    return SimpleNamespace(reports=reports, code=done.returncode, log=done.stderr)


@pytest.fixture
def offline(home, online, hub, monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(home / "hub"))
    with hub.offline():
        yield
    assert not hub.requests


def stock_logits(name, folder, photo):
    if name.startswith("timm/"):
        model = timm_folder(folder).eval()
        transform = timm.data.create_transform(**timm.data.resolve_model_data_config(model))
        return model(transform(photo)[None])
    pipeline = transformers.pipeline("image-classification", str(folder), device="cpu")
    return pipeline.forward(pipeline.preprocess(photo))["logits"]


@pytest.mark.parametrize("name", CLASSIFIERS)
def test_a_classifier_is_scanned_by_its_id(online, name):
    report = online.reports[name]
    assert [file["path"] for file in report["model"]["weights"]] == ["model.safetensors"]
    assert len(report["classes"]) == 1000 and report["classes"][0]["label"].startswith("tench")
    assert report["data"]["images"] == IMAGES


def test_a_backbone_is_refused_for_having_no_head(online):
    (error,) = (line for line in online.log.splitlines() if line.startswith("error:"))
    assert online.code == 2 and HEADLESS in error and "without a trained head" in error


@pytest.mark.parametrize("name", CLASSIFIERS)
def test_offline_it_loads_and_gives_the_logits_of_its_librarys_pipeline(
    online, offline, photo, name
):
    source = resolve(name)
    assert source.commit == online.reports[name]["model"]["commit"]
    classifier = load(source)
    with torch.no_grad():
        logits = classifier.logits(classifier.preprocessing.from_image(photo)[None] / 255)
        expected = stock_logits(name, source.folder, photo)
    torch.testing.assert_close(logits, expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize("name", [*CLASSIFIERS[2:], HEADLESS])
def test_the_base_of_a_saved_fine_tune_is_guessed(offline, name, tmp_path):
    options = {"num_labels": 3, "ignore_mismatched_sizes": True}
    folder = resolve(name).folder
    tuned = transformers.AutoModelForImageClassification.from_pretrained(folder, **options)
    tuned.save_pretrained(tmp_path)
    shutil.copy(folder / "preprocessor_config.json", tmp_path)
    job = make_job(None, device="cpu")
    assert open_base(open_model(tmp_path, job), job).record.name == name


def test_offline_the_command_repeats_its_scan(online, offline, images):
    first = online.reports[CLASSIFIERS[0]]
    again = json.loads(run("check", CLASSIFIERS[0], "--data", images, *OPTIONS).stdout)
    assert (again["model"], again["verdict"]) == (first["model"], first["verdict"])
    norms = [[score["shift_norm"] for score in report["classes"]] for report in (first, again)]
    assert norms[1] == pytest.approx(norms[0], rel=1e-3)
    assert any(note.startswith("Offline") for note in again["notes"])
