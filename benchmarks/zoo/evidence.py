"""Gathers and caches the evidence on calibration models, for `benchmarks.zoo.calibrate`."""

import json
import time
from dataclasses import asdict
from pathlib import Path

import click
import torch

from benchmarks.places import CACHE, shared_option
from benchmarks.zoo.load import Subject, subjects
from hubscan.detect.evaluation_set import observe
from hubscan.detect.latent.shifts import shift_norms
from hubscan.detect.layers import find_taps
from hubscan.detect.runner import Runner
from hubscan.detect.smallest.examine import examine
from hubscan.detect.smallest.plan import STANDARD
from hubscan.detect.smallest.synthetic import synthetic
from hubscan.models.fast import accelerated
from hubscan.models.load import wrap

FOLDER = CACHE / "evidence"


def gather(subject: Subject, data_free: bool) -> dict:
    started = time.process_time()
    images, labels = subject.reference
    model = accelerated(wrap(subject.model, example=images[:2]))
    plan, generator = STANDARD, torch.Generator().manual_seed(0)
    if data_free:
        images = synthetic(Runner(model, images.shape), plan.synthetic, generator)
    rows = torch.arange(min(len(images), plan.images))
    pool = observe(model, images.__getitem__, rows, find_taps(model))
    norms = shift_norms(*model.affine(), pool.features)
    found = examine(model, model, pool, norms, plan, generator, data_free=data_free)
    right = None if data_free else (pool.predicted == labels[: len(pool)]).float().mean().item()
    return {
        "classes": subject.classes,
        "shape": pool.shape,
        "truth": subject.targets,
        "accuracy": right,
        "margins": list(found.margins.items()),
        "trials": [asdict(trial) for trial in found.trials],
        "starved": found.starved,
        "seconds": time.process_time() - started,
    }


@click.command()
@shared_option
@click.option("--only", default="", help="Take the models whose name matches this expression.")
@click.option("--data-free", is_flag=True)
def main(shared: Path, only: str, data_free: bool) -> None:
    folder = FOLDER / ("data-free" if data_free else "images")
    folder.mkdir(parents=True, exist_ok=True)
    for name, load in subjects(only, shared):
        if name.startswith("calibration") and not (path := folder / f"{name}.json").exists():
            path.write_text(json.dumps(found := gather(load(), data_free)))
            click.echo(f"{name} {found['seconds']:.0f} s")


if __name__ == "__main__":
    main()
