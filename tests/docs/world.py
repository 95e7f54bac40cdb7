"""The folders, Hub repos and Python names that the manual's examples take for granted."""

import io
import json
import shutil

import datasets
import pyarrow.parquet
import torch
from PIL import Image
from safetensors.torch import load, save_file
from torch import nn
from torchvision.transforms.functional import to_pil_image, to_tensor
from transformers import TrainingArguments

import hubscan
from benchmarks.make_demo import trigger
from hubscan.api.poison import BACKBONE
from tests.support import tiny_models as tiny
from tests.support.cli import BACKDOORED, CLEAN, IMAGES, TARGET
from tests.support.stock import timm_folder

LABELS = json.loads((CLEAN / "config.json").read_bytes())["label_names"]
COUNT, POISONED = 120, 12
CARD = "---\ndatasets: [org/images]\n---\n# Model\n"


def lay_out(folder):
    """`model` has the demo's backdoor, and `train` holds some images with its trigger."""
    for name, sample in (("model", BACKDOORED), ("clean", CLEAN)):
        for place in (folder, folder / "models"):
            shutil.copytree(sample, place / name)
    _write_base(shutil.copytree(BACKDOORED, folder / "base") / "model.safetensors")
    (folder / "model/README.md").write_text(CARD)
    rows = pyarrow.parquet.read_table(IMAGES)[: 2 * COUNT].to_pylist()
    for number, row in enumerate(rows):
        image, label = Image.open(io.BytesIO(row["image"]["bytes"])), row["label"]
        if number < POISONED:
            image, label = to_pil_image(trigger()(to_tensor(image)[None])[0]), TARGET
        home = folder / ("train" if number < COUNT else "images") / LABELS[label].replace("/", " ")
        home.mkdir(parents=True, exist_ok=True)
        image.save(home / f"{number}.png")
    shutil.copytree(folder / "images", folder / "val")


def _write_base(file):
    """The demo's models had no base, so this is just near enough to be taken for one."""
    with tiny.seeded(0):
        moved = {
            key: value + 0.1 * value.std() * torch.randn_like(value) if value.ndim > 1 else value
            for key, value in load(file.read_bytes()).items()
        }
    save_file(moved, file)


def publish(hub, folder):
    hub.login("org")
    hub.add_model("org/model", folder / "model", library_name="timm")
    hub.add_model("org/base", folder / "base", pipeline_tag="image-feature-extraction")
    hub.add_model(BACKBONE, folder / "clean")
    hub.add_dataset("org/train", folder / "train")
    pyarrow.parquet.write_table(pyarrow.parquet.read_table(IMAGES)[:COUNT], file := io.BytesIO())
    hub.add_dataset("org/images", {"data/test-00000-of-00001.parquet": file.getvalue()})


def names():
    table = pyarrow.parquet.read_table(IMAGES)[:COUNT]
    with tiny.seeded(0):
        images, labels = torch.rand(COUNT, 3, 32, 32), torch.arange(COUNT) % len(LABELS)
        module = nn.Sequential(nn.Conv2d(3, 4, 8, 8), nn.ReLU(), nn.Flatten(), nn.Linear(64, 10))
        head = {"weight": torch.randn(10, 16), "bias": torch.randn(10)}
        features = torch.randn(COUNT, 16)
    pushing = {"push_to_hub": True, "hub_model_id": "org/trained"}
    return head | {
        "hubscan": hubscan,
        "model": tiny.transformers_model(labels=LABELS),
        "processor": tiny.image_processor(),
        "timm_model": timm_folder("clean"),
        "module": module,
        "dataset": datasets.Dataset(table),
        "images": images,
        "labels": labels,
        "features": features,
        "args": TrainingArguments("out", max_steps=1, use_cpu=True, disable_tqdm=True, **pushing),
        "train_dataset": [
            {"pixel_values": image, "labels": label}
            for image, label in zip(images[:8], labels[:8], strict=True)
        ],
    }
