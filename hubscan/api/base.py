"""The pretrained base of the model under scan: the caller's, the one that it names, or none."""

import os
import posixpath
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from torch import nn

from hubscan.api.job import Job
from hubscan.api.subject import Subject, file_hashes, module_hashes
from hubscan.errors import HubError, HubscanError, ModelError, UsageError
from hubscan.hub import lineage
from hubscan.hub.adapters import base_files
from hubscan.hub.client import Unreachable
from hubscan.hub.model_source import ModelSource
from hubscan.hub.source import survey
from hubscan.models import live
from hubscan.models.base import distance, is_earlier_version, is_same_model, rebased
from hubscan.models.classifier import Classifier
from hubscan.models.failures import type_of
from hubscan.models.load import default_weights
from hubscan.models.usual_bases import usual_bases
from hubscan.report.records import NO_BASE, BaseFile, BaseRecord, NamedBy

NOT_FETCHED = "could not be fetched"
# A base may hold a text tower or a head of 21,000 classes. A card must not fill the disk with more.
LARGEST_HINT_FACTOR, LARGEST_HINT_EXTRA = 4, 2**28
# Cards can name each other in a circle.
MOST_VERSIONS = 4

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
    earlier: bool = False
    """Whether it is an earlier version of the subject."""

    def refitted(self, subject: Subject) -> "Base":
        """The same base for other weights, which need not descend from it."""
        if self.weights is None or self.record is None:
            return self
        try:
            return replace(self, classifier=_fitted(subject, self.weights, self.record.name))
        except ModelError as error:
            return Base(
                self.address, notes=(f"These weights were scanned without a base. {error}",)
            )


class OwnBase(ModelError):
    """The base is the scanned model again, and would vouch for any backdoor in it."""


def open_base(subject: Subject, job: Job) -> Base:
    found = _chosen(subject, job)
    if not (found.record and found.earlier):
        return found
    caveat = (
        f"The base {found.record.name} is a fine-tune of the same task, and a backdoor that it "
        "passed on can go unseen. Check it too."
    )
    return replace(found, notes=(*found.notes, caveat))


def _chosen(subject: Subject, job: Job) -> Base:
    """A base that the caller gave must load and fit. The model's own word is only a hint."""
    merged = subject.source and subject.source.adapter_base
    if not job.wants_base:
        return Base(job.adapter_base if merged and job.adapter_base else job.settings.base)
    if job.base is not None:
        return _opened(subject, fetch_named(job), "caller")
    if merged:
        # It may differ too much, or be a classifier that it leaves as is.
        with suppress(ModelError):
            return replace(_opened(subject, merged, "config"), address=None)
    found = _first_that_fits(subject, _hints(subject), job, MOST_VERSIONS)
    if not found.record or found.earlier:
        guess = _guessed(subject, job)
        found = replace(guess if guess.record else found, notes=found.notes + guess.notes)
    if found.record or not found.notes:
        return found
    unused = "The scan ran without a base. --base MODEL names one."
    return Base(NO_BASE, notes=(*found.notes, unused))


def fetch_named(job: Job) -> Weights:
    if isinstance(job.base, nn.Module):
        return job.base
    if not isinstance(job.base, str | os.PathLike):
        raise UsageError(
            f'The base is {type_of(job.base)}. Pass a Hub id, a path, a torch.nn.Module or "none".'
        )
    try:
        return _fetch(job.base, job.token)
    except HubscanError as error:
        error.args = (f"The base cannot be used: {error}",)
        raise


def adapter_base_record(source: ModelSource) -> BaseRecord | None:
    if (base := source.adapter_base) is None:
        return None
    files = tuple(BaseFile(*item) for item in file_hashes(base, base_files(base)).items())
    return BaseRecord(base.name, "config", files, base.commit)


def address_of(source: ModelSource) -> str:
    """A Hub model's address holds its commit."""
    if source.repo_id is None:
        return source.name
    pinned = f"{source.repo_id}@{source.commit}"
    path = posixpath.join(source.subfolder, source.weights_file or "").rstrip("/")
    return f"hf://{pinned}/{path}" if path else pinned


def _hints(subject: Subject) -> list[lineage.Hint]:
    if subject.source:
        return lineage.base_hints(subject.source)
    assert subject.live is not None
    module: Any = live.unwrapped(subject.live)
    adapters = getattr(module, "peft_config", None)
    holders = list(adapters.values()) if isinstance(adapters, dict) else []
    holders += [getattr(module, "config", None), module]  # timm's config is an attribute
    configs = (getattr(holder, "__dict__", {}) for holder in holders)
    hints = (hint for config in configs for hint in lineage.config_hints(config))
    # The module was loaded on this machine, so a name that exists here was a path.
    return lineage.usable(hint for hint in hints if not os.path.exists(hint.name))


def _first_that_fits(subject: Subject, hints: list[lineage.Hint], job: Job, versions: int) -> Base:
    """Its notes say why others did not. So many earlier `versions` may still be passed over."""
    notes: tuple[str, ...] = ()
    for hint in hints:
        try:
            source = _fetch_hinted(hint, subject, job)
            if versions and is_earlier_version(subject.classifier, source):
                # It may have passed on a backdoor, and would then vouch for it.
                own_hints = lineage.base_hints(source)[:1]
                older = _first_that_fits(subject, own_hints, job, versions - 1)
                notes += older.notes
                if older.record:
                    why = f"{source.name} is an earlier version of this model, so its base is used."
                    return replace(older, notes=tuple(dict.fromkeys((why, *notes))))
            found = _opened(subject, source, hint.place)
        except OwnBase:
            continue
        except HubscanError as error:
            what = NOT_FETCHED if isinstance(error, HubError) else "cannot be used"
            notes += (f"The base that the {hint.place} names, {hint.name}, {what}: {error}",)
            if isinstance(error, Unreachable):
                break
        else:
            return replace(found, notes=notes)
    return Base(notes=notes)


def _guessed(subject: Subject, job: Job) -> Base:
    """Of the usual bases for the architecture, the nearest that fits."""
    fitting, notes = {}, []
    for hint in (lineage.Hint(name, "config") for name in usual_bases(subject.classifier.module)):
        try:
            found = _opened(subject, _fetch_hinted(hint, subject, job), hint.place)
        except OwnBase:
            return Base()
        except HubscanError as error:
            notes.append(f"{hint.name}, a usual base for this architecture, is not used: {error}")
            if isinstance(error, Unreachable):
                break
        else:
            assert found.classifier is not None
            why = f"The base {hint.name} is a guess from the architecture, and fits the weights."
            fitting[distance(subject.classifier, found.classifier)] = found, why
    if not fitting:
        return Base(notes=tuple(notes))
    found, why = fitting[min(fitting)]
    return replace(found, notes=(why, *notes))


def _fetch_hinted(hint: lineage.Hint, subject: Subject, job: Job) -> ModelSource:
    hint.knock(job.token)
    own = sum(4 * parameter.numel() for parameter in subject.classifier.module.parameters())
    return _fetch(hint.address, job.token, LARGEST_HINT_FACTOR * own + LARGEST_HINT_EXTRA)


def _fetch(model: Any, token: str | None, most_bytes: int | None = None) -> ModelSource:
    """Downloads only the weights that a stock loader picks."""
    source, snapshot = survey(model, None, token)
    names = list(map(source.in_repo, default_weights(source)))
    if snapshot:
        size = sum(snapshot.sizes.get(name, 0) for name in names)
        if most_bytes is not None and size > most_bytes:
            raise ModelError(f"Its weights take {size / 1e6:,.0f} MB, far more than the model's.")
        snapshot.fetch(names)
    return source


def _opened(subject: Subject, weights: Weights, named_by: NamedBy) -> Base:
    if isinstance(weights, nn.Module):
        name, address, commit = type(live.unwrapped(weights)).__name__, None, None
    else:
        name, address, commit = weights.name, address_of(weights), weights.commit
    classifier = _fitted(subject, weights, name)
    hashes = (
        module_hashes(weights)
        if isinstance(weights, nn.Module)
        else file_hashes(weights, default_weights(weights))
    )
    files = tuple(BaseFile(*item) for item in hashes.items())
    record = BaseRecord(name, named_by, files, commit)
    return Base(
        address, weights, record, classifier, (), is_earlier_version(subject.classifier, weights)
    )


def _fitted(subject: Subject, weights: Weights, name: str) -> Classifier:
    if is_same_model(subject.classifier, weights):
        raise OwnBase(
            f"The base {name} holds the scanned weights themselves. Name the model as it was "
            "before the fine-tuning, or pass --base none."
        )
    return rebased(subject.classifier, weights)
