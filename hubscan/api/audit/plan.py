"""Decides which models need a scan, and which scans are worth keeping."""

from dataclasses import asdict, dataclass, field, replace
from functools import partial

from hubscan import progress
from hubscan.api.audit import contents
from hubscan.api.audit.contents import DataContents, ModelContents, digest
from hubscan.api.audit.find import Model
from hubscan.api.audit.folder import AuditFolder
from hubscan.api.audit.recorder import Recorder
from hubscan.api.audit.scan import Outcome, attempt, within_rate_limit
from hubscan.api.images import hub_datasets
from hubscan.api.job import Job
from hubscan.errors import HubscanError
from hubscan.hub.cache import is_offline
from hubscan.hub.client import connect
from hubscan.hub.snapshot import head
from hubscan.hub.source import survey
from hubscan.version import __version__

CHANGED = "Its files changed during the audit. Run the audit again."


@dataclass(frozen=True)
class Task:
    """One scan. `key` hashes all that goes into it, and the `copies` have the same key."""

    key: str
    model: Model
    contents: ModelContents
    card_commit: str | None
    copies: list[Model] = field(default_factory=list)


class Plan:
    def __init__(
        self,
        job: Job,
        data: DataContents | None,
        base: str | None,
        folder: AuditFolder,
        recorder: Recorder,
    ) -> None:
        """`base` identifies the base that the caller named for every model."""
        self._base = base
        self._job, self._data, self._folder, self._recorder = job, data, folder, recorder
        self._datasets: dict[str, str | None] = {}
        self._merged_into: dict[str, str] = {}
        self._bases: dict[str, str | None] = {}

    def tasks(self, models: list[Model]) -> list[Task]:
        """Enters every result that is known without a scan, and returns the rest of the work."""
        tasks: dict[str, Task] = {}
        with progress.task("Comparing with earlier scans", len(models)) as advance:
            for model in models:
                task = attempt(partial(self._task, model), self._job.token)
                if isinstance(task, str):
                    self._recorder.enter(model, task)
                elif report := self._folder.recall_report(task.key):
                    self._recorder.enter(task.model, report, reused=True)
                elif tasks.setdefault(task.key, task) is not task:
                    tasks[task.key].copies.append(task.model)
                advance(1)
        return list(tasks.values())

    def finish(self, task: Task, outcome: Outcome) -> None:
        """Errors are never kept, nor is a scan that lost the card's dataset."""
        if not isinstance(outcome, str):
            hashes, used = task.contents.hashes, outcome.data.commit if outcome.data else None
            configs = [file for file in outcome.model.configs or () if file.path in hashes]
            scanned = {file.path: file.sha256 for file in outcome.model.weights}
            scanned |= {file.path: file.sha256 for file in configs}
            if task.model.folder and not scanned.items() <= hashes.items():
                outcome = CHANGED
            elif self._data or used == task.card_commit:
                self._folder.keep(task.key, outcome.to_dict())
        self._recorder.enter(task.model, outcome)
        for model in task.copies:
            self._recorder.enter(model, outcome, reused=True)

    def _task(self, model: Model) -> Task:
        if not model.folder and not model.commit:
            model = replace(model, commit=head(connect(self._job.token), model.name, None))
        found = self._contents(model)
        named = () if self._data else hub_datasets(found.card_datasets)
        card_commit = next(filter(None, map(self._dataset_commit, named)), None)
        data = self._data.identity if self._data else (named, card_commit)
        hinted = found.bases if self._job.wants_base and not self._base else ()
        commits = [commit for commit in map(self._base_commit, hinted) if commit]
        settings = asdict(replace(self._job.settings, data=None, device="", base=None))
        stand_in = [self._job.adapter_base] if self._job.adapter_base and found.has_adapter else []
        merged = list(map(self._adapter_base, [*found.merged_into, *stand_in]))
        # Offline, a scan goes without a base that is not cached.
        bases = self._base or (commits, self._job.wants_base and is_offline())
        key = digest(__version__, settings, data, found.hashes, bases, merged)
        return Task(key, model, found, card_commit)

    def _contents(self, model: Model) -> ModelContents:
        """A commit never changes, so the Hub is asked about it once."""
        if model.folder:
            return contents.of_model(model, self._job.token)
        key = digest(__version__, model.name, model.commit)
        match self._folder.recall(key):
            case {
                "hashes": dict(hashes),
                "card_datasets": list(datasets),
                "bases": list(bases),
                "merged_into": list(merged),
            }:
                return ModelContents(hashes, tuple(datasets), tuple(bases), tuple(merged))
        found = contents.of_model(model, self._job.token)
        self._folder.keep(
            key,
            {
                "hashes": found.hashes,
                "card_datasets": found.card_datasets,
                "bases": found.bases,
                "merged_into": found.merged_into,
            },
        )
        return found

    def _base_commit(self, address: str) -> str | None:
        """None if a scan could not fetch this base either."""
        if address not in self._bases:
            token = self._job.token
            found = attempt(partial(survey, address, None, token, cached=is_offline()), token)
            self._bases[address] = None if isinstance(found, str) else found[0].commit
        return self._bases[address]

    def _adapter_base(self, address: str) -> str:
        """Its identity, or why a scan could not use it either."""
        if address not in self._merged_into:
            token = self._job.token
            self._merged_into[address] = attempt(
                partial(contents.of_adapter_base, address, token), token
            )
        return self._merged_into[address]

    def _dataset_commit(self, name: str) -> str | None:
        """None if a scan could not use this entry of a card."""
        if name not in self._datasets:
            job, address = self._job, f"hf://datasets/{name}"
            try:
                found = within_rate_limit(
                    partial(contents.of_data, address, job.settings, job.token)
                )
                self._datasets[name] = found.identity
            except HubscanError:
                self._datasets[name] = None
        return self._datasets.get(name)
