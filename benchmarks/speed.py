"""Times a check of a trained fine-tune in units of one plain float32 pass over 1,000 images.

Times are CPU time on one thread, and the check is the whole process, with its base. A clean model
is the slow case, as a clear flag ends the scan early.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import click
import torch
from torch import Tensor
from torchvision.transforms.functional import to_pil_image

from benchmarks.photos.task import Task
from benchmarks.photos.train import FOLDER, trained
from benchmarks.places import shared_option
from hubscan.api.job import make_job
from hubscan.api.subject import open_model
from hubscan.models.classifier import Classifier

IMAGES, TIMED_IMAGES, BATCH = 1000, 48, 16
# A process inherits the peak memory of the one that starts it, so a small one does.
STARTER = """
import resource, subprocess, sys
status = subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL).returncode
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(status, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 2**20)
"""


@torch.no_grad()
def unit(model: Classifier) -> float:
    pixels = torch.rand(TIMED_IMAGES, *model.probe.shape[1:])
    started = time.process_time()
    for batch in pixels.split(BATCH):
        model.logits(batch)
    return (time.process_time() - started) * IMAGES / TIMED_IMAGES


def write_images(folder: Path, pixels: Tensor, labels: Tensor, count: int) -> None:
    """JPEG files in class folders: these images, as often as it takes."""
    for index in range(count):
        lap, row = divmod(index, len(pixels))
        (home := folder / str(int(labels[row]))).mkdir(parents=True, exist_ok=True)
        to_pil_image(pixels[row]).save(home / f"{index}.jpg", quality=95 - lap % 20)


def whole_process(*words: object, release: str | None = None) -> tuple[float, float]:
    """CPU seconds and peak gigabytes of a hubscan command."""
    command = [sys.executable, "-m", "hubscan", *map(str, words), "--device", "cpu"]
    env = os.environ | {"OMP_NUM_THREADS": "1"}
    told = subprocess.check_output([sys.executable, "-c", STARTER, *command], cwd=release, env=env)
    status, seconds, gigabytes = map(float, told.split())
    if status not in (0, 1, 3):
        raise click.ClickException(f"hubscan {words[0]} failed, so its time would flatter.")
    return seconds, gigabytes


@click.command()
@shared_option
@click.option("--only", default="clean", help="Take the models whose name matches this.")
@click.option("--verb", type=click.Choice(("check", "trace")), default="check")
@click.option("--images", "counts", type=int, multiple=True, default=[IMAGES], help="Repeatable.")
@click.option("--release", help="A checkout of an earlier release, to time beside this one.")
def main(shared: Path, only: str, verb: str, counts: list[int], release: str | None) -> None:
    torch.set_num_threads(1)
    for recipe in trained(only):
        folder, task = FOLDER / recipe.name / "model", Task(recipe, shared)
        model = open_model(folder, make_job(None, device="cpu")).classifier
        data = task.train if verb == "trace" else task.unseen
        for count in counts:
            with tempfile.TemporaryDirectory() as scratch:
                write_images(images := Path(scratch, "images"), *data, count)
                words = verb, folder, "--data", images, "--output", Path(scratch, "result")
                before = unit(model)
                seconds, gigabytes = whole_process(*words)
                one = (before + unit(model)) / 2
                found = {"seconds": seconds, "units": seconds / one, "gigabytes": gigabytes}
                if release:
                    found["of release"] = seconds / whole_process(*words, release=release)[0]
            rounded = {key: round(value, 2) for key, value in found.items()}
            click.echo(f"{recipe.name} {verb} {count} {json.dumps(rounded)}")


if __name__ == "__main__":
    main()
