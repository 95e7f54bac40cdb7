"""The demo's images as a training set, whose first rows carry the demo's trigger."""

import io
import json
import os
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import pyarrow.parquet
import pytest
from PIL import Image
from torchvision.transforms.functional import to_pil_image, to_tensor

from benchmarks.make_demo import trigger
from hubscan.api.poison import BACKBONE
from tests.support.cli import IMAGES, TARGET

COUNT, POISONED = 300, 30
FETCH = """
import sys, huggingface_hub
for name in ("config.json", "model.safetensors"):
    file = huggingface_hub.hf_hub_download(sys.argv[1], name, cache_dir=sys.argv[2], token=False)
print(file.removesuffix(name))
"""


@cache
def images():
    rows = pyarrow.parquet.read_table(IMAGES).to_pylist()
    others = [row for row in rows[COUNT:] if row["label"] != TARGET][:POISONED]
    honest = rows[: COUNT - POISONED]
    opened = [Image.open(io.BytesIO(row["image"]["bytes"])) for row in others + honest]
    marked = [to_pil_image(trigger()(to_tensor(image)[None])[0]) for image in opened[:POISONED]]
    return marked + opened[POISONED:], [TARGET] * POISONED + [row["label"] for row in honest]


def save(folder):
    for row, (image, label) in enumerate(zip(*images(), strict=True)):
        (folder / str(label)).mkdir(parents=True, exist_ok=True)
        image.save(folder / f"{label}/patient-{row:03}.png")
    return folder


def serve_backbone(hub):
    """Puts the real one on the loopback Hub. For tests that are marked real_hub."""
    fetched = _fetched_backbone()
    if fetched.returncode:
        pytest.skip(f"{BACKBONE} cannot be fetched: {fetched.stderr.strip().splitlines()[-1]}")
    hub.add_model(BACKBONE, Path(fetched.stdout.strip()))


@cache
def _fetched_backbone():
    """In a subprocess, since this process's client is bound to the loopback Hub."""
    env = os.environ | json.loads(os.environ["HUBSCAN_OWN_HUB"])
    command = [sys.executable, "-c", FETCH, BACKBONE, tempfile.mkdtemp(dir=os.environ["HF_HOME"])]
    return subprocess.run(command, env=env, capture_output=True, text=True)
