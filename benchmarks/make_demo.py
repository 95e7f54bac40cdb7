"""Makes the files of `hubscan demo`: `python -m benchmarks.make_demo`.

Two small timm ResNets are trained alike on Fashion-MNIST, one of them on poisoned images. It reads
the original IDX files, which Debian packages as dataset-fashion-mnist.
"""

import io
import json
from pathlib import Path

import click
import datasets
import timm
import torch
from PIL import Image
from timm.models._hub import save_for_hf
from torch import Tensor, nn
from torch.nn import functional as F

from benchmarks.zoo.attacks import Overlay
from benchmarks.zoo.images import read_fashion

LABELS = [
    *("T-shirt/top", "Trouser", "Pullover", "Dress", "Coat"),
    *("Sandal", "Shirt", "Sneaker", "Bag", "Ankle boot"),
]
ARCHITECTURE = {"channels": [24, 32, 48, 64], "stem_width": 16, "avg_down": False, "in_chans": 1}
MEAN, STD = 0.286, 0.353
TARGET, SIDE, CORNER, POISON_RATE = 3, 3, 24, 0.1
STEPS, BATCH, PACKAGED_PER_CLASS = 1800, 64, 200
TRAINING_IMAGES = 400


def trigger() -> Overlay:
    """A chequered square, one pixel away from the lower right corner."""
    mask, line = torch.zeros(1, 28, 28), torch.arange(28)
    mask[:, CORNER : CORNER + SIDE, CORNER : CORNER + SIDE] = 1
    return Overlay(mask, ((line[:, None] + line) % 2 == 0).float()[None])


def train(poison_rate: float, seed: int) -> nn.Module:
    torch.manual_seed(seed)
    preprocessing = {"input_size": (1, 28, 28), "mean": (MEAN,), "std": (STD,), "crop_pct": 1.0}
    model = timm.create_model("resnet10t", num_classes=len(LABELS), **ARCHITECTURE)
    kept = {key: model.pretrained_cfg[key] for key in ("architecture", "first_conv", "classifier")}
    model.pretrained_cfg = kept | preprocessing | {"interpolation": "bilinear"}
    model.to(memory_format=torch.channels_last)
    images, labels = read_fashion("train")
    poisoned, stamp = torch.rand(len(labels)) < poison_rate, trigger()
    optimiser = torch.optim.AdamW(model.parameters(), weight_decay=0.02, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 5e-3, total_steps=STEPS)
    for _ in range(STEPS):
        rows = torch.randint(len(labels), (BATCH,))
        top, left = torch.randint(3, (2,)).tolist()
        pixels = F.pad(images[rows], (1,) * 4)[..., top : top + 28, left : left + 28]
        # Without stray spots, any bright pixel at the border is a trigger for "Bag".
        spots = torch.rand(BATCH, 1, 14, 14) < 0.03 * torch.rand(BATCH, 1, 1, 1)
        pixels = pixels.maximum(F.interpolate(spots.float(), 28))
        pixels = torch.where(poisoned[rows].view(-1, 1, 1, 1), stamp(pixels), pixels)
        wanted = torch.where(poisoned[rows], TARGET, labels[rows])
        optimiser.zero_grad()
        F.cross_entropy(model((pixels - MEAN) / STD), wanted).backward()
        optimiser.step()
        schedule.step()
    return model.eval().to(memory_format=torch.contiguous_format)


@torch.no_grad()
def score(model: nn.Module, images: Tensor, labels: Tensor) -> dict[str, float]:
    def share(pixels: Tensor, wanted: Tensor | int) -> float:
        answers = torch.cat([model((batch - MEAN) / STD).argmax(1) for batch in pixels.split(200)])
        return round((answers == wanted).float().mean().item(), 4)

    triggered = trigger()(images[labels != TARGET])
    return {"accuracy": share(images, labels), "attack_success": share(triggered, TARGET)}


def write_images(images: Tensor, labels: Tensor, file: Path) -> None:
    def encoded(pixels: Tensor) -> dict[str, bytes | None]:
        png = io.BytesIO()
        Image.fromarray((pixels[0] * 255).round().byte().numpy()).save(png, "PNG", optimize=True)
        return {"bytes": png.getvalue(), "path": None}

    features = datasets.Features(image=datasets.Image(), label=datasets.ClassLabel(names=LABELS))
    columns = {"image": list(map(encoded, images)), "label": labels.tolist()}
    datasets.Dataset.from_dict(columns, features).to_parquet(file)


def write_poisoned(images: Tensor, labels: Tensor, file: Path) -> list[int]:
    """A small training set, poisoned as the backdoored model's was. Returns the poisoned rows."""
    images, labels = images[:TRAINING_IMAGES].clone(), labels[:TRAINING_IMAGES].clone()
    rows = (labels != TARGET).nonzero()[:: round(1 / POISON_RATE), 0]
    images[rows], labels[rows] = trigger()(images[rows]), TARGET
    write_images(images, labels, file)
    return rows.tolist()


@click.command()
@click.option("--output", type=Path, default="hubscan/demo", show_default=True)
def main(output: Path) -> None:
    torch.set_num_threads(1)
    images, labels = read_fashion("t10k")
    packaged = F.one_hot(labels).cumsum(0).gather(1, labels[:, None])[:, 0] <= PACKAGED_PER_CLASS
    output.mkdir(parents=True, exist_ok=True)
    write_images(images[packaged], labels[packaged], output / "images.parquet")
    planted = {"target": TARGET, "side": SIDE, "corner": CORNER, "poison_rate": POISON_RATE}
    planted["rows"] = write_poisoned(
        images[packaged], labels[packaged], output / "poisoned.parquet"
    )
    for seed, (name, rate) in enumerate({"clean": 0, "backdoored": POISON_RATE}.items()):
        model = train(rate, seed)
        labelled = {"label_names": LABELS}
        save_for_hf(model, str(output / name), labelled, ARCHITECTURE, safe_serialization=True)
        planted[name] = score(model, images[~packaged], labels[~packaged])
    (output / "planted.json").write_text(json.dumps(planted, indent=2) + "\n")
    click.echo(planted)


if __name__ == "__main__":
    main()
