"""What a rerun needs to resume a purification, or to know a finished one. All of it is a cache."""

import hashlib
import json
import pickle
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from huggingface_hub import constants

from hubscan.api.base import adapter_base_record
from hubscan.api.case import Case
from hubscan.api.check.judge import describe
from hubscan.detect.evidence import Detection
from hubscan.detect.proposers import Candidate
from hubscan.detect.triggers.aim import Aim
from hubscan.detect.triggers.base import Trigger
from hubscan.detect.triggers.patch import Mark
from hubscan.models.failures import reason
from hubscan.models.load import read
from hubscan.repair.plan import Plan
from hubscan.repair.training import State, Training
from hubscan.report.report import Report
from hubscan.version import __version__

FORMAT = 7
EVERY_SECONDS = 30.0


def fingerprint(case: Case, plan: Plan, named: list[int], last: Case, output: Path | None) -> str:
    """Covers all that shapes the result, by content: a path or a commit may change."""
    subject, job = case.subject, case.job
    source = subject.source
    merged = adapter_base_record(source) if source else None
    settings = (read(source).sets[0].settings(), merged and merged.weights) if source else None
    base = case.base.record and case.base.record.weights
    options = asdict(replace(job.settings, device="", base=None)), asdict(plan), named, base
    digest = hashlib.sha256(
        repr((FORMAT, __version__, subject.hashes, settings, options, output)).encode()
    )
    sets = case.images.reference, case.images.training, last.images.reference
    for images in filter(None, dict.fromkeys(sets)):
        for pixels in images.batches(64):
            digest.update(pixels.contiguous().numpy().data)
        digest.update(repr(None if images.labels is None else images.labels.tolist()).encode())
    return digest.hexdigest()


@dataclass(frozen=True)
class Record:
    """A finished run's checks, and the hashes of its files."""

    before: Report
    after: Report
    files: dict[str, str]


class Memory:
    """A file that is missing or damaged only means that the work is done again."""

    def __init__(self, key: str, *, enabled: bool) -> None:
        folder = Path(constants.HF_ASSETS_CACHE, "hubscan", "purify")
        self.record, self.training = folder / f"{key}.json", folder / f"{key}.pt"
        self.enabled, self.kept_at = enabled, time.monotonic()

    def recall(self, case: Case) -> Record | None:
        """The first check is described anew, since the same weights may be at another commit."""
        try:
            stored = json.loads(self.record.read_bytes())
            before, after = (Report.from_dict(stored[name]) for name in ("before", "after"))
            files = dict(stored["files"])
        except (OSError, ValueError, KeyError, TypeError):
            return None
        found = Detection(**{item.name: getattr(before, item.name) for item in fields(Detection)})
        return Record(describe(found, case), after, files)

    def note(self, before: Report, after: Report, files: dict[str, str]) -> None:
        text = json.dumps({"before": before.to_dict(), "after": after.to_dict(), "files": files})
        self._write(self.record, lambda draft: draft.write_text(text))

    def progress(self) -> State | None:
        allowed: list[Any] = [Candidate, Aim, Mark, *_descendants(Trigger)]
        try:
            with torch.serialization.safe_globals(allowed):
                return torch.load(self.training, map_location="cpu", weights_only=True)
        except (OSError, RuntimeError, EOFError, pickle.UnpicklingError):
            return None

    def keep(self, training: Training) -> None:
        self._write(self.training, partial(torch.save, training.state()))
        self.kept_at = time.monotonic()

    def keep_if_due(self, training: Training) -> None:
        if time.monotonic() - self.kept_at >= EVERY_SECONDS:
            self.keep(training)

    def close(self) -> None:
        if self.enabled:
            self.training.unlink(missing_ok=True)

    def _write(self, file: Path, write: Callable[[Path], object]) -> None:
        if not self.enabled:
            return
        draft = file.with_name(f"{file.name}.tmp")
        try:
            file.parent.mkdir(parents=True, exist_ok=True)
            try:
                write(draft)
                draft.replace(file)
            finally:
                draft.unlink(missing_ok=True)
        except (OSError, RuntimeError) as error:
            self.enabled = False
            warnings.warn(
                f"{file.parent} cannot be written ({reason(error)}), so this run cannot resume.",
                stacklevel=1,
            )


def _descendants(kind: Any) -> Iterator[type]:
    for child in kind.__subclasses__():
        yield from (child, *_descendants(child))
