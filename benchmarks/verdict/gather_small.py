"""Gathers the evidence on the models of small images, as `gather` does on the fine-tunes."""

import time
from dataclasses import astuple
from pathlib import Path

import click
from filelock import FileLock, Timeout
from torch import Tensor
from torch.nn import functional as F

from benchmarks.places import CACHE, shared_option
from benchmarks.verdict import results
from benchmarks.zoo.load import Subject, subjects
from hubscan.api.job import make_job
from hubscan.api.subject import open_model
from hubscan.data.load import load_reference
from hubscan.detect.detector import open_scan
from hubscan.detect.examine import Examination

SCANS = ("unseen", "generic", "softened")


def _softened(pixels: Tensor) -> Tensor:
    """As if they were stored at another size. BatchNorm statistics then fit them less well."""
    smaller = F.interpolate(pixels, scale_factor=0.75, mode="bilinear")
    return F.interpolate(smaller, pixels.shape[2:], mode="bilinear")


def _searches(subject: Subject, scan: str) -> list[tuple]:
    pixels, labels = subject.reference
    job = make_job(None, device="cpu", input_size=tuple(pixels.shape[1:]))
    model, images = open_model(subject.model, job).classifier, None
    if scan != "generic":
        pixels = _softened(pixels) if scan == "softened" else pixels
        images = load_reference((pixels, labels), model.preprocessing, model.labels)
    found = Examination(open_scan(model, images, job.settings)).run()
    return [astuple(search) for search in found.searches]


def _gather(name: str, subject: Subject, scans: list[str]) -> None:
    for scan in (scan for scan in scans if scan != "softened" or not subject.targets):
        started = time.process_time()
        found = _searches(subject, scan)
        seconds = round(time.process_time() - started, 1)
        results.add(name, {"model": subject.facts, scan: {"searches": found, "seconds": seconds}})
        click.echo(f"{name} {scan}: {seconds} s")


@click.command()
@shared_option
@click.option("--only", default="^calibration", help="Take the models whose name matches this.")
@click.option("--scan", "scans", type=click.Choice(SCANS), multiple=True, default=SCANS)
def main(shared: Path, only: str, scans: tuple[str, ...]) -> None:
    for own, load in subjects(only, shared):
        name = f"small/{own}"
        try:
            with FileLock(CACHE / "locks" / name, timeout=0):
                if missing := [scan for scan in scans if scan not in results.read(name)]:
                    _gather(name, load(), missing)
        except Timeout:
            continue


if __name__ == "__main__":
    main()
