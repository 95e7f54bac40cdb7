"""Scans one model for a backdoor."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from hubscan.api.check.judge import judge
from hubscan.api.check.other_weights import with_other_weights
from hubscan.api.images import open_images
from hubscan.api.job import make_job, undisturbed
from hubscan.api.subject import open_model
from hubscan.detect.options import Effort, Method, Solver
from hubscan.hub.source import ModelSource
from hubscan.report.report import Report


def check(
    model: str | Path | torch.nn.Module | ModelSource,
    data: Any = None,
    *,
    split: str | None = None,
    revision: str | None = None,
    token: str | None = None,
    method: Method = "auto",
    effort: Effort = "standard",
    alpha: float | None = None,
    solver: Solver = "active-set",
    seed: int = 0,
    device: str | torch.device | None = None,
    max_images: int = 2000,
    image_column: str | None = None,
    label_column: str | None = None,
    skip_weights: Sequence[str] = (),
    processor: Any = None,
    mean: float | Sequence[float] | None = None,
    std: float | Sequence[float] | None = None,
    input_size: int | Sequence[int] | None = None,
    labels: Sequence[str] | None = None,
) -> Report:
    """Scans a model for a backdoor. Raises HubscanError where nothing can be judged.

    `model` is a Hub id or URL, a folder, a weights file, or a live module that ends in an affine
    head. A live module, its mode and the global random state are left as they were.

    `data` is a Hub dataset id, a path, a `datasets.Dataset`, a torch `Dataset`, or tensors
    `(images, labels)` with images as float NCHW in [0, 1]. Without it the scan uses the dataset
    that the model's card names, or else runs without images.

    The options up to `skip_weights` are those of `hubscan check`. The rest describe a live module,
    and override what it knows of itself: an image `processor`, the normalisation `mean` and `std`,
    `input_size` as a side, (height, width) or (channels, height, width), and the class names.
    """
    job = make_job(
        data,
        split=split,
        revision=revision,
        token=token,
        method=method,
        effort=effort,
        alpha=alpha,
        solver=solver,
        seed=seed,
        device=device,
        max_images=max_images,
        image_column=image_column,
        label_column=label_column,
        skip_weights=skip_weights,
        processor=processor,
        mean=mean,
        std=std,
        input_size=input_size,
        labels=labels,
    )
    with undisturbed():
        subject = open_model(model, job)
        images = open_images(subject, job)
        report = judge(subject, images, job)
        return with_other_weights(report, subject.source, images, job) if subject.source else report
