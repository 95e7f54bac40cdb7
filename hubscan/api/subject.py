"""The model under scan, from wherever the caller has it."""

import hashlib
import logging
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import torch
from torch import nn

from hubscan.api.job import Job
from hubscan.data.load import example_pixels
from hubscan.errors import UsageError
from hubscan.hub import weights
from hubscan.hub.adapters import with_adapter_base
from hubscan.hub.source import ModelSource, resolve
from hubscan.hub.weights import Files
from hubscan.models import live
from hubscan.models.classifier import Classifier
from hubscan.models.failures import type_of
from hubscan.models.load import default_weights, load_stored, read, wrap
from hubscan.models.stored import Stored
from hubscan.report.records import LIVE_WEIGHTS


@dataclass(frozen=True, eq=False)
class Subject:
    """One set of weights, loaded. `hashes` maps its files to SHA-256.

    It has a `source`, or else it is a copy of the caller's `live` module.
    """

    name: str
    classifier: Classifier
    hashes: dict[str, str]
    source: ModelSource | None = None
    live: nn.Module | None = None
    alone: bool = True
    """Whether its files hold no further weights."""


def open_model(model: Any, job: Job) -> Subject:
    """A live module, or the weights that stock loaders would pick from a repo or folder."""
    if isinstance(model, nn.Module):
        return _live(model, job)
    if not isinstance(model, str | Path | ModelSource):
        raise UsageError(
            f"The model is {type_of(model)}. Pass a Hub id, a path or a torch.nn.Module."
        )
    if job.hints:
        raise UsageError(
            f"{', '.join(job.hints)} can only be given with a live module. A saved model is "
            "scanned with the preprocessing and labels in its files."
        )
    source = model if isinstance(model, ModelSource) else resolve(model, job.revision, job.token)
    sets = weights.weight_sets(source)
    wanted = [files for files in sets if not is_skipped(files[0], job)]
    if sets and not wanted:
        raise UsageError(f"--skip-weights leaves nothing of {source.name} to scan. Narrow it.")
    for pattern in job.settings.skip_weights:
        if not any(_matches(path, pattern) for path in weights.weight_files(source)):
            logging.getLogger("hubscan").warning(
                "--skip-weights %r matches no weights file of %s.", pattern, source.name
            )
    files = wanted[0] if wanted else default_weights(source)
    source = with_adapter_base(source, files, job.token, job.adapter_base)
    contents = read(source, files)
    subject = stored_subject(contents.sets[0], source, file_hashes(source, files), job)
    return replace(subject, alone=len(contents.sets) == 1 and not contents.strays)


def stored_subject(
    stored: Stored, source: ModelSource, hashes: dict[str, str], job: Job
) -> Subject:
    return Subject(source.name, load_stored(stored).to(job.settings.device), hashes, source)


def is_skipped(path: str, job: Job) -> bool:
    return any(_matches(path, pattern) for pattern in job.settings.skip_weights)


def _matches(path: str, pattern: str) -> bool:
    return fnmatchcase(path, pattern) or fnmatchcase(path, f"{pattern.rstrip('/')}/*")


def file_hashes(source: ModelSource, files: Files) -> dict[str, str]:
    return {path: source.sha256(path) for path in files}


def module_hashes(module: nn.Module) -> dict[str, str]:
    """Covers the name, dtype, shape and bytes of every tensor in the state dict."""
    digest = hashlib.sha256()
    for name, tensor in sorted(live.unwrapped(module).state_dict().items()):
        if torch.is_tensor(tensor):
            digest.update(f"{name} {tensor.dtype} {tuple(tensor.shape)}\n".encode())
            digest.update(tensor.cpu().contiguous().view(-1).view(torch.uint8).numpy().data)
    return {LIVE_WEIGHTS: digest.hexdigest()}


def _live(module: nn.Module, job: Job) -> Subject:
    if job.revision:
        raise UsageError("A live module has no revisions. Leave out revision=.")
    inner, settings, example = live.unwrapped(module), job.settings, None
    knows_its_size = hasattr(inner, "pretrained_cfg") or hasattr(inner, "main_input_name")
    if job.data is not None and not knows_its_size:
        example = example_pixels(
            job.data, split=settings.split, token=job.token, image_column=settings.image_column
        )
    classifier = wrap(module, example=example, **job.hints).to(settings.device)
    return Subject(type(inner).__name__, classifier, module_hashes(module), live=module)
