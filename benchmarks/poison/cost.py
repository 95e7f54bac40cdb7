"""Time and memory: `python -m benchmarks.poison.cost IMAGES CLASSES`.

The backbone is timed on photographs. The search is timed on synthetic readings of the same widths,
in which 100 images of one class are poison.
"""

import json
import resource
import time
from pathlib import Path

import click
import torch

from benchmarks.photos.task import read_set
from benchmarks.places import shared_option
from benchmarks.poison.images import reader
from hubscan.detect.poison import judge
from hubscan.detect.poison.readings import BATCH, Readings, put

PLANTED = 100


@torch.no_grad()
def passes(pixels: torch.Tensor) -> dict[str, float]:
    seconds = {"forward": 0.0, "read": 0.0}
    for batch in pixels.split(BATCH):
        for name, run in zip(seconds, (reader().network.forward, reader()), strict=True):
            started = time.process_time()
            run(batch / 255)
            seconds[name] += time.process_time() - started
    return {f"{name}_per_second": round(len(pixels) / own) for name, own in seconds.items()}


def synthetic(labels: torch.Tensor) -> Readings:
    widths = [part.shape[1] for part in reader()(reader().network.probe)]
    means = [torch.randn(int(labels.max()) + 1, 64) @ torch.randn(64, w) / 16 for w in widths]
    readings: Readings = []
    for rows in torch.arange(len(labels)).split(1000):
        parts = [(m[labels[rows]] + torch.randn(len(rows), m.shape[1])).bfloat16() for m in means]
        readings = put(readings, rows, parts, len(labels))
    readings[2][:PLANTED] += torch.randn(widths[2])
    return readings


@click.command()
@click.argument("images", type=int)
@click.argument("classes", type=int)
@shared_option
def main(images: int, classes: int, shared: Path) -> None:
    torch.manual_seed(0)
    speeds = passes(read_set("flowers", shared)[0][:256].clone()) if images <= 10_000 else {}
    readings = synthetic(labels := torch.randint(classes, (images,)))
    labels[:PLANTED], started = 0, time.process_time()
    suspects = judge(readings, labels).suspects
    cost = {
        "search_seconds": round(time.process_time() - started, 1),
        "peak_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024,
        "hits": int((suspects < PLANTED).sum()),
        "false": int((suspects >= PLANTED).sum()),
    }
    click.echo(json.dumps({"images": images, "classes": classes} | speeds | cost))


if __name__ == "__main__":
    main()
