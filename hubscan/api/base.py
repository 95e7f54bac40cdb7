"""Fetches a pretrained base, and fits it to the model under scan."""

import os
import posixpath
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor, nn

from hubscan.api.job import Job
from hubscan.api.subject import Subject, file_hashes, module_hashes
from hubscan.errors import HubscanError, ModelError, UsageError
from hubscan.hub.adapters import base_files
from hubscan.hub.cache import is_offline
from hubscan.hub.client import Unavailable
from hubscan.hub.model_source import ModelSource
from hubscan.hub.source import loaded_settings, survey
from hubscan.hub.weights import weight_sets
from hubscan.models.base import Pretrained, earlier_class_weights, is_same_model, read_base, rebased
from hubscan.models.classifier import Classifier
from hubscan.models.failures import type_of
from hubscan.models.load import default_weights
from hubscan.report.records import BaseFile, BaseRecord, NamedBy

Weights = ModelSource | nn.Module


@dataclass(frozen=True, eq=False)
class Base:
    """`classifier` is the subject with the backbone of `weights`. Without a base, both are None.

    `address` is what `--base` would have to be for the same scan.
    """

    address: str | None = None
    weights: Weights | None = None
    record: BaseRecord | None = None
    classifier: Classifier | None = None
    notes: tuple[str, ...] = ()
    class_weights: Tensor | None = None
    """Its own, if the subject's descend from them."""

    def refitted(self, subject: Subject) -> "Base":
        """The same base for other weights, which need not descend from it."""
        if self.weights is None:
            return self
        try:
            return replace(self, classifier=_fitted(subject, read_base(self.weights)))
        except ModelError as error:
            return Base(
                self.address, notes=(f"These weights were scanned without a base. {error}",)
            )


class OwnBase(ModelError):
    """The base is the scanned model again, and would vouch for any backdoor in it."""


def fetch_named(job: Job) -> Weights:
    if isinstance(job.base, nn.Module):
        return job.base
    if not isinstance(job.base, str | os.PathLike):
        raise UsageError(
            f'The base is {type_of(job.base)}. Pass a Hub id, a path, a torch.nn.Module or "none".'
        )
    try:
        return fetch(job.base, job.token)
    except HubscanError as error:
        error.args = (f"The base cannot be used: {error}",)
        raise


def adapter_base_record(source: ModelSource) -> BaseRecord | None:
    if (base := source.adapter_base) is None:
        return None
    files = tuple(BaseFile(*item) for item in file_hashes(base, base_files(base)).items())
    return BaseRecord(base.name, "config", files, base.commit, config_files(base))


def config_files(source: ModelSource) -> tuple[BaseFile, ...]:
    """The settings that have been loaded from `source`, with the hashes of the loaded bytes."""
    return tuple(BaseFile(*item) for item in loaded_settings(source).items())


def address_of(source: ModelSource) -> str:
    """A Hub model's address holds its commit."""
    if source.repo_id is None:
        return source.name
    pinned = f"{source.repo_id}@{source.commit}"
    path = posixpath.join(source.subfolder, source.weights_file or "").rstrip("/")
    return f"hf://{pinned}/{path}" if path else pinned


def fetch(
    model: Any, token: str | None, most_bytes: int | None = None, *, cached: bool = False
) -> ModelSource:
    """Downloads only the weights that a stock loader picks. With `cached`, or offline, nothing."""
    cached = cached or is_offline()
    source, snapshot = survey(model, None, token, cached=cached)
    if snapshot and cached and not weight_sets(source):
        raise Unavailable(f"The weights of {source.name} are not cached. Unset HF_HUB_OFFLINE.")
    names = list(map(source.in_repo, default_weights(source)))
    if snapshot:
        size = sum(snapshot.sizes.get(name, 0) for name in names)
        if most_bytes is not None and size > most_bytes:
            raise ModelError(f"Its weights take {size / 1e6:,.0f} MB, far more than the model's.")
        snapshot.fetch(names)
    return source


def opened(
    subject: Subject, weights: Weights, named_by: NamedBy, read: Pretrained | None = None
) -> Base:
    """`read` holds the tensors of `weights`, if the caller has them."""
    read = read or read_base(weights)
    classifier = _fitted(subject, read)
    if isinstance(weights, nn.Module):
        address, commit, hashes = None, None, module_hashes(weights)
    else:
        address, commit = address_of(weights), weights.commit
        hashes = file_hashes(weights, default_weights(weights))
    files = tuple(BaseFile(*item) for item in hashes.items())
    record = BaseRecord(read.name, named_by, files, commit)
    earlier = earlier_class_weights(subject.classifier, read)
    return Base(address, weights, record, classifier, class_weights=earlier)


def _fitted(subject: Subject, base: Pretrained) -> Classifier:
    if is_same_model(subject.classifier, base):
        raise OwnBase(
            f"The base {base.name} holds the scanned weights themselves. Name the model as it was "
            "before the fine-tuning, or pass --base none."
        )
    return rebased(subject.classifier, base)
