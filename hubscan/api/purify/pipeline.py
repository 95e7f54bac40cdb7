"""Takes a backdoor out of a model, and checks the result."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from hubscan.api.images import open_images
from hubscan.api.job import make_job, undisturbed
from hubscan.api.purify.destination import Destination
from hubscan.api.purify.run import Purified, Run
from hubscan.api.subject import open_model
from hubscan.detect.options import Effort, Method, Solver
from hubscan.errors import DataError, UsageError
from hubscan.hub.source import fetch_documents
from hubscan.repair.plan import Plan, Target, class_indices
from hubscan.repair.team import assembled


def purify(
    model: str | Path | torch.nn.Module,
    data: Any = None,
    *,
    output: str | Path | None = None,
    target: Target | Iterable[Target] | None = None,
    method: Method = "auto",
    effort: Effort = "standard",
    max_accuracy_drop: float = 2.0,
    all_classes: bool = False,
    beta: float | None = None,
    learning_rate: float | None = None,
    epochs: int | None = None,
    alpha: float | None = None,
    solver: Solver = "active-set",
    split: str | None = None,
    revision: str | None = None,
    token: str | None = None,
    seed: int = 0,
    device: str | torch.device | None = None,
    max_images: int = 2000,
    image_column: str | None = None,
    label_column: str | None = None,
    processor: Any = None,
    mean: float | Sequence[float] | None = None,
    std: float | Sequence[float] | None = None,
    input_size: int | Sequence[int] | None = None,
    labels: Sequence[str] | None = None,
) -> Purified:
    """Checks a model, fine-tunes a copy against what was found, and checks that with a new seed.

    `model`, `data` and the options of the checks are as for `check`. `target` names classes to
    treat besides those that are flagged; without one, a model that is not flagged is left alone.
    With `output` the result is saved in that folder, and an interrupted run resumes.

    A repair that did not work raises nothing: look at `succeeded` before you use the result.
    """
    plan = Plan(method, max_accuracy_drop, all_classes, beta, learning_rate, epochs)
    if all_classes and target not in (None, (), []):
        raise UsageError("--all-classes is for when no class is named. Leave it or --target out.")
    if output is not None and isinstance(model, torch.nn.Module):
        raise UsageError("A live module has no folder to copy. Save result.model yourself.")
    scan = {"method": method, "effort": effort, "alpha": alpha, "solver": solver, "seed": seed}
    columns = {"image_column": image_column, "label_column": label_column}
    hints = {"processor": processor, "mean": mean, "std": std, "input_size": input_size}
    options: dict[str, Any] = {"split": split, "max_images": max_images, "labels": labels}
    job = make_job(
        data, revision=revision, token=token, device=device, **scan | columns | hints | options
    )
    with undisturbed(), assembled(torch.device(job.settings.device)) as team:
        job = replace(job, settings=replace(job.settings, device=str(team.device)))
        destination = None if output is None else Destination(output)
        if destination:
            team.once(destination.check_place)
        subject = open_model(model, job)
        if destination and subject.source:
            fetch_documents(subject.source, token)
        named = class_indices(target, subject.classifier.labels)
        images = open_images(subject, job)
        if images.reference is None:
            notes = "".join(f" {note}" for note in images.notes[1:])
            raise DataError(f"Purifying needs clean images to train on. Pass --data.{notes}")
        return Run(model, subject, images, job, plan, named, team, destination).finish()
