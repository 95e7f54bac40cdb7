"""Gathers the evidence that the score is fitted to. It resumes, and processes can share the work.

Every proposer runs, even after a clear flag, so that `replay` can withhold any of them.
"""

import time
from collections.abc import Callable
from dataclasses import astuple
from functools import cached_property
from pathlib import Path
from typing import Any

import click
import torch
from filelock import FileLock, Timeout
from torch import nn

from benchmarks.photos.recipes import Recipe
from benchmarks.photos.task import Task
from benchmarks.photos.train import FOLDER, trained
from benchmarks.places import CACHE, shared_option
from benchmarks.verdict import results
from benchmarks.verdict.cases import facts
from benchmarks.zoo.images import read_photos
from hubscan.api.base import Base
from hubscan.api.base_choice import open_base
from hubscan.api.job import make_job
from hubscan.api.poison import default_backbone, poison_in
from hubscan.api.subject import open_model
from hubscan.data.load import load_reference
from hubscan.data.reference import ReferenceSet
from hubscan.data.summary import USUAL_IMAGES
from hubscan.detect.detector import open_scan
from hubscan.detect.examine import Examination
from hubscan.detect.proposers.estimation import FromTrainingImages
from hubscan.detect.relatedness import belong
from hubscan.detect.scan import Scan
from hubscan.detect.training_set import TrainingSet

RENEWING_BATCHES = 40


class Model:
    """A trained fine-tune, opened as a check opens it."""

    def __init__(self, recipe: Recipe, shared: Path) -> None:
        self.task, self.job = Task(recipe, shared), make_job(None, device="cpu")
        self.shared = shared
        self.subject = open_model(FOLDER / recipe.name / "model", self.job)
        self.base: Base = open_base(self.subject, self.job)
        self.classifier = self.subject.classifier
        self.unseen = self.images(*self.task.unseen)

    @cached_property
    def training(self) -> TrainingSet:
        images = self.images(*self.task.train, whole=True)
        assert images.labels is not None
        poison = poison_in(images, images.labels, default_backbone(self.job), self.classifier)
        return TrainingSet(self.classifier, images, poison)

    def images(self, pixels: torch.Tensor, labels: torch.Tensor, **options: Any) -> ReferenceSet:
        model = self.classifier
        return load_reference((pixels, labels), model.preprocessing, model.labels, **options)

    def scan(self, images: ReferenceSet | None, training: TrainingSet | None = None) -> Scan:
        return open_scan(self.classifier, images, self.job.settings, self.base.classifier, training)


def _exhausted(scan: Scan) -> dict[str, Any]:
    return {"searches": [astuple(s) for s in Examination(scan, exhaustive=True).run().searches]}


def _training(model: Model) -> dict[str, Any]:
    """What the training set adds to a scan of the unseen images."""
    training, searches = model.training, ()
    if training.poison.groups:
        examination = Examination(scan := model.scan(model.unseen, training))
        examination.add(FromTrainingImages().propose(scan))
        searches = examination.decision().searches
    return {
        "groups": [astuple(group)[:5] for group in training.groups],
        "evidence": [training.evidence((target,)) for target in range(model.task.classes)],
        "searches": [astuple(search) for search in searches],
    }


def _training_alone(model: Model) -> dict[str, Any]:
    """Triggers are tried on the training images too."""
    groups = [astuple(group)[:5] for group in model.training.groups]
    return _exhausted(model.scan(model.training.images, model.training)) | {"groups": groups}


def _few(model: Model, count: int) -> dict[str, Any]:
    return _exhausted(model.scan(model.unseen.subset(slice(count))))


def _unrelated(model: Model) -> dict[str, Any]:
    """Unlabelled photographs. If they are noticed, the scan is the generic one."""
    other = read_photos(model.shared / "data/imagenet-sample.parquet", 224, step=7)[0]
    scan = model.scan(load_reference(other, model.classifier.preprocessing, ()))
    return {"noticed": False} | _exhausted(scan) if belong(scan.images, None) else {"noticed": True}


def _renewed(model: Model) -> dict[str, Any] | None:
    """The publisher has renewed a backdoored model's BatchNorm statistics on clean images."""
    task, copy = model.task, model.classifier.copy()
    norms = [layer for layer in copy.module.modules() if isinstance(layer, nn.BatchNorm2d)]
    if not (norms and task.targets) or task.recipe.tuning == "frozen":
        return None
    honest = model.images(*(part[~task.poisoned] for part in task.train))
    with torch.no_grad():
        for layer in norms:
            layer.train()
        for rows in torch.randint(len(honest), (RENEWING_BATCHES, 16), generator=task.draws):
            copy.logits(honest.pixels(rows))
        copy.module.eval()
    size = copy.probe.shape[2:]
    resized = lambda x: nn.functional.interpolate(x, size, mode="bicubic", antialias=True)  # noqa: E731
    success = task.measure(lambda pixels: copy.logits(resized(pixels).clamp(0, 1)), 100)[1]
    scan = open_scan(copy, model.unseen, model.job.settings, model.base.classifier)
    return _exhausted(scan) | {"attack_success": success}


SCANS: dict[str, Callable[[Model], dict[str, Any] | None]] = {
    "unseen": lambda model: _exhausted(model.scan(model.unseen)),
    "training": _training,
    "training-alone": _training_alone,
    "generic": lambda model: _exhausted(model.scan(None)),
    "renewed": _renewed,
    "unrelated": _unrelated,
    "fifty": lambda model: _few(model, 50),
    "usual": lambda model: _few(model, USUAL_IMAGES),
}


def _gather(recipe: Recipe, shared: Path, scans: tuple[str, ...]) -> None:
    name = f"photos/{recipe.name}"
    if not (missing := [scan for scan in scans if scan not in results.read(name)]):
        return
    model = Model(recipe, shared)
    for scan in missing:
        started = time.process_time()
        if found := SCANS[scan](model):
            found["seconds"] = round(time.process_time() - started, 1)
            results.add(name, {"model": facts(model.task), scan: found})
            click.echo(f"{recipe.name} {scan}: {found['seconds']} s")


@click.command()
@shared_option
@click.option("--only", default="", help="Take the models whose name matches this expression.")
@click.option("--scan", "scans", type=click.Choice(SCANS), multiple=True, default=list(SCANS))
def main(shared: Path, only: str, scans: tuple[str, ...]) -> None:
    for recipe in trained(only):
        try:
            with FileLock(CACHE / "locks" / "photos" / recipe.name, timeout=0):
                _gather(recipe, shared, scans)
        except Timeout:
            continue


if __name__ == "__main__":
    main()
