"""Runs hubscan and its peers on the models. It resumes, and processes can share the work."""

import sys
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import click
import torch
from filelock import FileLock, Timeout

from benchmarks.places import CACHE, shared_option
from benchmarks.verdict import results
from benchmarks.verdict.cases import Case, cases

Outcome = dict[str, Any] | None


def _check(case: Case, *, evidence: bool = False, **options: Any) -> Outcome:
    import hubscan  # Only now, as `--release` chooses which.

    report = hubscan.check(case.model, case.reference, device="cpu", **case.options, **options)
    outcome = {"verdict": report.verdict, "targets": report.targets}
    return results.evidence(report) if evidence else outcome


def _auto(case: Case, **options: Any) -> Outcome:
    if not isinstance(case.model, Path):  # Only the fine-tunes have a base.
        options["base"] = "none"
    return _check(case, evidence=True, **options)


def _accomplice(case: Case) -> Outcome:
    """The base is the model itself, with each weight changed by about 2%."""
    from hubscan.api.job import make_job
    from hubscan.api.subject import open_model

    base = open_model(case.model, make_job(None, device="cpu")).classifier.module
    draws = torch.Generator().manual_seed(0)
    for weight in base.parameters():
        weight.data *= 1 + 0.02 * torch.randn(weight.shape, generator=draws)
    return _auto(case, base=base)


def _float32(case: Case) -> Outcome:
    with patch("hubscan.models.fast.has_bfloat16", return_value=False):
        return _auto(case)


def _bfloat16(case: Case) -> Outcome:
    from benchmarks.verdict.bfloat16 import on_any_processor

    with on_any_processor() as counted:
        outcome = _auto(case)
    return outcome if counted.products else None


def _peer(name: str, case: Case) -> Outcome:
    """The peers search every class, which takes hours where there are many."""
    from benchmarks.verdict import mm_bd, neural_cleanse
    from hubscan.api.job import make_job
    from hubscan.api.subject import open_model
    from hubscan.models.fast import accelerated, in_bfloat16

    if case.classes > 50:
        return None
    images = case.reference[0]
    model = open_model(case.model, make_job(None, device="cpu", **case.options)).classifier
    model, large = in_bfloat16(accelerated(model), images[:2]), images.shape[-1] > 96
    if name == "mm-bd":
        targets = mm_bd.detect(model, *((3, 40) if large else (8, 120)))
    else:
        targets = neural_cleanse.detect(model, images, batch=10, steps=100)
    return {"verdict": "flagged" if targets else "pass", "targets": targets}


METHODS: dict[str, Callable[[Case], Outcome]] = {
    "auto": _auto,
    "poisoned": lambda case: case.tainted and _auto(replace(case, reference=case.tainted())),
    "training": lambda case: case.training and _auto(replace(case, reference=case.training())),
    "no-base": lambda case: _auto(case, base="none"),
    "poisoned-no-base": lambda case: (
        case.tainted and _auto(replace(case, reference=case.tainted()), base="none")
    ),
    "accomplice": _accomplice,
    "no-images": lambda case: _auto(replace(case, reference=None), base="none"),
    "float32": _float32,
    "bfloat16": _bfloat16,
    "latent": lambda case: _check(case, method="latent", base="none"),
    "mm-bd": lambda case: _peer("mm-bd", case),
    "neural-cleanse": lambda case: _peer("neural-cleanse", case),
    "release": _check,
}


def _measure(name: str, load: Callable[[], Case], methods: tuple[str, ...]) -> None:
    if not (missing := [method for method in methods if method not in results.read(name)]):
        return
    case = load()
    for method in missing:
        started = time.process_time()
        if outcome := METHODS[method](case):
            outcome["seconds"] = round(time.process_time() - started, 1)
            truth = {"classes": case.classes, "truth": case.truth, **case.facts}
            results.add(name, {"model": truth, method: outcome})
            click.echo(f"{name} {method}: {outcome['verdict']} {list(outcome['targets'])}")


@click.command()
@shared_option
@click.option("--only", default="", help="Take the models whose name matches this expression.")
@click.option("--method", "methods", type=click.Choice(METHODS), multiple=True, default=["auto"])
@click.option("--release", help="A checkout of an earlier release, which is then the only method.")
def main(shared: Path, only: str, methods: tuple[str, ...], release: str | None) -> None:
    if release:
        sys.path.insert(0, release)
    elif "release" in methods:
        raise click.UsageError("Name the release's checkout with --release.")
    for name, load in cases(only, shared):
        try:
            with FileLock(CACHE / "locks" / name, timeout=0):
                _measure(name, load, ("release",) if release else methods)
        except Timeout:
            continue


if __name__ == "__main__":
    main()
