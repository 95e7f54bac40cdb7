"""The callback: what happens at the start of training, at its end, and before a push."""

import warnings
from dataclasses import replace
from typing import Any

from torch import nn
from transformers import TrainerCallback
from transformers.trainer_utils import HubStrategy

from hubscan.api.base import fetch_named
from hubscan.api.check import check
from hubscan.api.check.judge import weight_files
from hubscan.api.job import Job, make_job, undisturbed
from hubscan.api.keywords import HINTS
from hubscan.api.settings_file import AcceptList, accept_list
from hubscan.api.subject import module_hashes
from hubscan.api.trainer import kept, push_event
from hubscan.api.trainer.upload import Upload, drafted
from hubscan.data.load import example_pixels
from hubscan.errors import HubscanError, UsageError
from hubscan.models.live import unwrapped
from hubscan.report.accept import accept
from hubscan.report.report import FailOn, Report, failing_verdicts

HELD_BACK = (
    "hubscan holds back the pushes that Trainer makes at each save, since those weights are not "
    "scanned. Call trainer.push_to_hub() after training."
)


class ScanCallback(TrainerCallback):
    """Scans the model before a Trainer pushes it, and raises VerdictError in place of the push.

    `data` and `options` are those of `hubscan.check`. The processor defaults to the Trainer's.
    `accept` is read anew at each push, so a result can be reviewed and pushed without training.
    `report` holds the latest scan of the model; there is one at the end of training.
    """

    def __init__(
        self,
        data: Any,
        *,
        fail_on: FailOn = "inconclusive",
        accept: AcceptList = (),
        **options: Any,
    ) -> None:
        failing_verdicts(fail_on)
        accept_list(accept)
        self.accept = accept
        self.report: Report | None = None
        self._job = make_job(data, **options)
        self._fail_on, self._options = fail_on, options

    def on_train_begin(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        job = self._job
        if job.data is not None and state.is_world_process_zero:
            with undisturbed():  # A wrong path should not wait for the end of training.
                column = job.settings.image_column
                example_pixels(
                    job.data, split=job.settings.split, token=job.token, image_column=column
                )
        if job.base is not None and state.is_world_process_zero:
            _check_base(job, parts["model"])
        if args.push_to_hub and args.hub_strategy != HubStrategy.END:
            args.hub_strategy = HubStrategy.END
            warnings.warn(HELD_BACK, stacklevel=2)

    def on_train_end(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        """Only warns: an exception here would end the script before it has saved the model."""
        if state.is_world_process_zero and not state.is_hyper_param_search:
            try:
                model, processor = self._subject(parts)
                with drafted(model, processor, args) as upload:
                    self._scan(model, processor, upload)
            except Exception as error:
                warnings.warn(f"hubscan would stop a push of this model. {error}", stacklevel=2)

    def on_push_begin(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        if not state.is_world_process_zero:
            return
        model, processor = self._subject(parts)
        with drafted(model, processor, args) as upload:
            try:
                self._scan(model, processor, upload)
                self._scan_other_weights(upload)
            except Exception as error:
                kept.add_card(folder := kept.keep(upload, error), model, args, state, parts)
                said = f"Nothing was pushed. The model is kept in {folder}."
                if isinstance(error, HubscanError):
                    error.args = (f"{error} {said}",)
                else:
                    error.add_note(said)
                raise

    def _subject(self, parts: dict[str, Any]) -> tuple[nn.Module, Any]:
        return unwrapped(parts["model"]), self._options.get("processor") or parts[
            "processing_class"
        ]

    def _scan(self, model: nn.Module, processor: Any, upload: Upload) -> None:
        scanned = self.report and {file.path: file.sha256 for file in self.report.model.weights}
        if self.report is None or scanned != module_hashes(model):
            self.report = None
            self.report = check(model, self._job.data, **self._options | {"processor": processor})
        self.report = _reviewed(self.report, self.accept, upload)
        self.report.raise_for_verdict(self._fail_on)

    def _scan_other_weights(self, upload: Upload) -> None:
        options = {name: value for name, value in self._options.items() if name not in HINTS}
        for file in upload.other_weights(self._job):
            report = check(file, self._job.data, accept=self.accept, **options)
            report.raise_for_verdict(self._fail_on)


push_event.provide_for(ScanCallback)


def _check_base(job: Job, model: nn.Module) -> None:
    """peft wraps its base and changes it in place."""
    base = fetch_named(job)
    if isinstance(base, nn.Module) and any(part is unwrapped(base) for part in model.modules()):
        raise UsageError("base= is the module that training will change. Pass a copy of it.")


def _reviewed(report: Report, listed: AcceptList, upload: Upload) -> Report:
    """An entry may hold the live module's hash, or those of the files that it is saved as."""
    entries = accept_list(listed)
    report = accept(report, entries)
    if report.acceptance or not entries:
        return report
    saved = replace(report.model, weights=weight_files(upload.hashes(), report.verdict))
    return replace(report, acceptance=accept(replace(report, model=saved), entries).acceptance)
