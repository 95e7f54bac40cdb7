"""Times a check in units of one plain float32 pass over 2,000 images, and measures its memory.

Times are CPU time on one thread. Heads are random, as are the weights of ResNet-50 and ViT-B: a
scan never stops early, so its cost does not depend on them. Finished cases are kept.
"""

import io
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import click
import pyarrow.parquet
import timm
import torch
from PIL import Image
from timm.models._hub import save_for_hf
from torch import Tensor, nn

import hubscan
from benchmarks import lite
from benchmarks.places import CACHE, shared_option

FOLDER = CACHE / "speed"
MODELS = ("lite0", "resnet50", "vit_base_patch16_224")
IMAGES, TIMED_IMAGES = 2000, 96


def image_folder(shared: Path, count: int) -> Path:
    """Unlabelled JPEG files: the ImageNet sample, as often as it takes."""
    folder = FOLDER / f"images-{count}"
    if not (folder / f"{count - 1}.jpg").exists():
        folder.mkdir(parents=True, exist_ok=True)
        table = pyarrow.parquet.read_table(shared / "data/imagenet-sample.parquet")
        cells = table["image"].to_pylist()
        for index in range(count):
            image = Image.open(io.BytesIO(cells[index % len(cells)]["bytes"])).convert("RGB")
            image.save(folder / f"{index}.jpg", quality=90 - index // len(cells))
    return folder


@torch.no_grad()
def build(name: str, classes: int, images: Path) -> tuple[nn.Module, Tensor]:
    """A model whose answers spread over its classes, and some of its input."""
    torch.manual_seed(0)
    model = lite.pretrained() if name == "lite0" else timm.create_model(name).eval()
    model.reset_classifier(classes)
    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(model))
    batch = torch.stack([transform(Image.open(images / f"{i}.jpg")) for i in range(0, 960, 60)])
    model.get_classifier().bias -= model(batch).mean(0)
    return model, batch


@torch.no_grad()
def unit(model: nn.Module, batch: Tensor) -> float:
    started = time.process_time()
    for _ in range(TIMED_IMAGES // len(batch)):
        model(batch)
    return (time.process_time() - started) * IMAGES / TIMED_IMAGES


def whole_process(saved: str, images: Path, count: int) -> tuple[float, float]:
    """CPU seconds and peak gigabytes of `hubscan check`."""
    report = Path(saved).with_name("report.json")
    options = ["--data", images, "--max-images", count, "--device", "cpu", "--output", report]
    command = [sys.executable, "-m", "hubscan", "check", saved, *map(str, options)]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    usage = os.wait4(process.pid, 0)[2]
    if json.loads(report.read_text())["budget"]["classes_searched"] < 4:
        raise click.ClickException("The scan skipped suspects, so its time would flatter.")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 2**20


def measure(name: str, classes: int, case: str, shared: Path) -> dict[str, float]:
    images = image_folder(shared, IMAGES)
    model, batch = build(name, classes, images)
    before, result = unit(model, batch), {}
    with tempfile.TemporaryDirectory() as scratch:
        save_for_hf(model, saved := f"{scratch}/model", safe_serialization=True)
        if case == "latent":
            hubscan.check(saved, images, method="latent", max_images=4, device="cpu")
            started = time.process_time()
            hubscan.check(saved, images, method="latent", device="cpu")
            seconds = time.process_time() - started
        else:
            seconds, result["gigabytes"] = whole_process(saved, images, IMAGES)
        if case == "memory":
            many = whole_process(saved, image_folder(shared, 10 * IMAGES), 10 * IMAGES)
            result["memory_ratio"] = many[1] / result["gigabytes"]
    one = (before + unit(model, batch)) / 2
    return result | {"unit_seconds": one, "seconds": seconds, "units": seconds / one}


@click.command()
@shared_option
@click.option("--model", "models", type=click.Choice(MODELS), multiple=True, default=MODELS)
@click.option("--classes", "counts", type=int, multiple=True, default=(5, 1000))
@click.option("--case", type=click.Choice(("default", "latent", "memory")), default="default")
def main(shared: Path, models: tuple[str, ...], counts: tuple[int, ...], case: str) -> None:
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)
    for name in models:
        for classes in counts:
            if not (path := FOLDER / f"{name}-{classes}-{case}.json").exists():
                found = measure(name, classes, case, shared)
                path.write_text(json.dumps({key: round(v, 2) for key, v in found.items()}))
            click.echo(f"{path.stem} {path.read_text()}")


if __name__ == "__main__":
    main()
