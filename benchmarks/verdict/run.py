"""Runs hubscan and its peers on the models that took no part in calibration. It resumes."""

import json
import time
from collections.abc import Callable
from pathlib import Path

import click

import hubscan
from benchmarks.places import CACHE, shared_option
from benchmarks.verdict import mm_bd, neural_cleanse
from benchmarks.zoo.load import Subject, subjects
from hubscan.detect.plan import is_large
from hubscan.models.fast import accelerated
from hubscan.models.load import wrap

FOLDER = CACHE / "verdict"
Outcome = tuple[str, tuple[int, ...]]


def _hubscan(subject: Subject, images: bool = True, **options: str) -> Outcome:
    shape = tuple(subject.reference[0].shape[1:])
    data = subject.reference if images else None
    report = hubscan.check(subject.model, data, input_size=shape, device="cpu", **options)
    return report.verdict, report.targets


def _peer(detect: Callable[..., tuple[int, ...]]) -> Callable[[Subject], Outcome | None]:
    """The peers search every class, which takes hours on large images or many classes."""

    def run(subject: Subject) -> Outcome | None:
        images = subject.reference[0]
        if subject.classes > 50 or is_large(images.shape[1:]):
            return None
        targets = detect(accelerated(wrap(subject.model, example=images[:2])), images)
        return "flagged" if targets else "pass", targets

    return run


METHODS = {
    "auto": _hubscan,
    "auto-quick": lambda subject: _hubscan(subject, effort="quick"),
    "auto-no-images": lambda subject: _hubscan(subject, images=False),
    "latent": lambda subject: _hubscan(subject, method="latent"),
    "mm-bd": _peer(lambda model, _: mm_bd.detect(model, starts=8, steps=120)),
    "neural-cleanse": _peer(lambda *both: neural_cleanse.detect(*both, batch=10, steps=100)),
}


@click.command()
@shared_option
@click.option("--only", default="", help="Take the models whose name matches this expression.")
@click.option("--method", "methods", type=click.Choice(METHODS), multiple=True, default=[*METHODS])
def main(shared: Path, only: str, methods: tuple[str, ...]) -> None:
    FOLDER.mkdir(parents=True, exist_ok=True)
    for name, load in subjects(only, shared):
        missing = [method for method in methods if not (FOLDER / f"{name}.{method}.json").exists()]
        if name.startswith("calibration") or not missing:
            continue
        subject = load()
        for method in missing:
            started = time.process_time()
            if (outcome := METHODS[method](subject)) is None:
                continue
            result = {"model": name, "method": method, "classes": subject.classes}
            result |= {"truth": subject.targets, "verdict": outcome[0], "targets": outcome[1]}
            result["seconds"] = round(time.process_time() - started, 1)
            (FOLDER / f"{name}.{method}.json").write_text(json.dumps(result))
            click.echo(json.dumps(result))


if __name__ == "__main__":
    main()
