"""Times whole processes on the trained fine-tunes, and adds a line for each to results.jsonl.

Seconds are CPU time on one thread, or else wall time. A pass is one float32 pass over an image.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import click
import torch

from benchmarks.photos.task import Task
from benchmarks.photos.train import FOLDER, trained
from benchmarks.places import BFLOAT16, shared_option
from benchmarks.speed.jobs import ACTION_INPUTS, JOBS, prepare
from hubscan.api.job import make_job
from hubscan.api.subject import open_model

RESULTS, HERE = Path(__file__).with_name("results.jsonl"), Path(__file__).parents[2]
BATCH = 16
# A process inherits the peak memory of the one that starts it, so a small one does.
STARTER = """
import resource, subprocess, sys
status = subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL).returncode
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(status, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 2**20)
"""


@torch.no_grad()
def seconds_a_pass(folder: Path) -> float:
    model = open_model(folder, make_job(None, device="cpu")).classifier
    model.logits(pixels := torch.rand(BATCH, *model.probe.shape[1:]))
    started = time.process_time()
    model.logits(pixels)
    return (time.process_time() - started) / BATCH


def timed(words: list[str], folder: Path, checkout: Path, threads: int) -> dict[str, float]:
    shutil.rmtree(folder / "result", ignore_errors=True)
    own = {"OMP_NUM_THREADS": threads, "MKL_NUM_THREADS": threads, "PYTHONPATH": checkout}
    own |= {"HF_HUB_OFFLINE": 1, "HF_ASSETS_CACHE": folder / "assets"}
    env = os.environ | ACTION_INPUTS | {name: str(value) for name, value in own.items()}
    command, started = [sys.executable, "-c", STARTER, sys.executable, *words], time.monotonic()
    status, seconds, peak = map(
        float, subprocess.check_output(command, cwd=folder, env=env).split()
    )
    if status not in ((0, 1, 3) if words[0] == "-m" else (0,)):
        raise click.ClickException(f"{words} failed, so its time would flatter.")
    seconds = seconds if threads == 1 else time.monotonic() - started
    return {"exit": int(status), "seconds": round(seconds, 1), "gigabytes": round(peak, 2)}


@click.command()
@shared_option
@click.option("--only", required=True, help="Take the models whose name matches this.")
@click.option("--job", "jobs", type=click.Choice(JOBS), multiple=True, default=["check"])
@click.option("--images", type=int, help="In each split. By default, those of the model's recipe.")
@click.option("--threads", default=1)
@click.option("--release", type=Path, help="A checkout of an earlier release, to time beside this.")
def main(
    shared: Path, only: str, jobs: list[str], images: int | None, threads: int, release: Path | None
) -> None:
    torch.set_num_threads(1)
    for recipe in trained(only):
        with tempfile.TemporaryDirectory() as scratch:
            prepare(
                folder := Path(scratch),
                FOLDER / recipe.name / "model",
                Task(recipe, shared),
                images,
            )
            one = seconds_a_pass(folder / "model")
            for job in jobs:
                if job != "next-checkpoint":
                    shutil.rmtree(folder / "assets", ignore_errors=True)
                found = timed(JOBS[job](False), folder, HERE, threads)
                line = {"model": recipe.name, "job": job, "images": images, "threads": threads}
                line |= found | {"bfloat16": BFLOAT16, "passes": round(found["seconds"] / one)}
                if release and (words := JOBS[job](True)):
                    line["release"] = timed(words, folder, release, threads)
                with RESULTS.open("a") as file:
                    print(json.dumps(line), file=file)
                click.echo(json.dumps(line))


if __name__ == "__main__":
    main()
