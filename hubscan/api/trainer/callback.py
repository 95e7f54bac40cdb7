"""The callback: what happens at the start of training, at its end, and before a push."""

import sys
import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

from torch import nn
from transformers import TrainerCallback
from transformers.trainer_utils import HubStrategy

from hubscan.api.base import fetch_named
from hubscan.api.check import check
from hubscan.api.check.judge import weight_files
from hubscan.api.check_data import check_data
from hubscan.api.job import Job, make_job, undisturbed
from hubscan.api.keywords import HINTS
from hubscan.api.settings_file import AcceptList, accept_list
from hubscan.api.subject import module_hashes
from hubscan.api.trainer import kept, push_event
from hubscan.api.trainer.images import images_of
from hubscan.api.trainer.upload import Upload, drafted
from hubscan.data.load import example_pixels
from hubscan.data.splits import ENOUGH_IMAGES
from hubscan.errors import HubscanError, UsageError
from hubscan.models.live import unwrapped
from hubscan.models.load import wrap
from hubscan.report.accept import accept
from hubscan.report.report import FailOn, Report, failing_verdicts
from hubscan.report.trace import Trace
from hubscan.report.wording import listed, printable, verdict_line

HELD_BACK = (
    "hubscan holds back the pushes that Trainer makes at each save, since those weights are not "
    "scanned. Call trainer.push_to_hub() after training."
)
FOR_THE_DATA = ("image_column", "label_column", "seed", "device", "token")


class ScanCallback(TrainerCallback):
    """Scans the model before a Trainer pushes it, and raises VerdictError in place of the push.

    `data` and `options` are those of `hubscan.check`. The Trainer's training set, evaluation set
    and processor are the defaults of `train_data`, `data` and `processor`.
    `accept` is read anew at each push, so a result can be reviewed and pushed without training.

    `data_report` holds the check of the training set, from before the first step. `report` holds
    the latest scan of the model; there is one at the end of training.
    """

    def __init__(
        self,
        data: Any = None,
        *,
        fail_on: FailOn = "inconclusive",
        accept: AcceptList = (),
        **options: Any,
    ) -> None:
        failing_verdicts(fail_on)
        accept_list(accept)
        self.accept = accept
        self.report: Report | None = None
        self.data_report: Trace | None = None
        self._scanned: dict[str, str] = {}
        self._job = make_job(data, **options)
        self._fail_on, self._options = fail_on, options
        self._data, self._training = data, self._job.train_data

    def on_train_begin(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        if args.push_to_hub and args.hub_strategy != HubStrategy.END:
            args.hub_strategy = HubStrategy.END
            warnings.warn(HELD_BACK, stacklevel=2)
        if state.is_world_process_zero:
            _check_inputs(self._job, parts["model"])
            if not state.is_hyper_param_search and self._job.settings.method != "latent":
                self._check_training_set(parts)

    def on_train_end(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        """Only warns: an exception here would end the script before it has saved the model."""
        if state.is_world_process_zero and not state.is_hyper_param_search:
            try:
                with drafted(*self._subject(parts), args) as upload:
                    self._scan(parts, upload)
            except Exception as error:
                warnings.warn(f"hubscan would stop a push of this model. {error}", stacklevel=2)
            else:
                assert self.report is not None
                print(f"hubscan: {printable(verdict_line(self.report))}", file=sys.stderr)

    def on_push_begin(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        if not state.is_world_process_zero:
            return
        model, processor = self._subject(parts)
        with drafted(model, processor, args) as upload:
            try:
                self._scan(parts, upload)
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
        processor = self._options.get("processor") or parts["processing_class"]
        return unwrapped(parts["model"]), processor

    def _images(self, loader: Any, parts: dict[str, Any]) -> Any:
        model, processor = self._subject(parts)
        with undisturbed():
            classifier = wrap(model, **{**self._job.hints, "processor": processor})
            return images_of(loader, classifier, self._job)

    def _check_training_set(self, parts: dict[str, Any]) -> None:
        """Only warns: the push is what the callback stops."""
        job, self._training, self.data_report = self._job, self._job.train_data, None
        options = {name: self._options[name] for name in FOR_THE_DATA if name in self._options}
        try:
            if job.train_data is None:
                self._training = self._images(parts["train_dataloader"], parts)
            self.data_report = check_data(self._training, **options)
        except HubscanError as error:
            remedy = " Name its images with train_data=." * (self._training is None)
            warnings.warn(f"hubscan did not check the training set. {error}{remedy}", stacklevel=3)
        else:
            if self.data_report.verdict != "pass":
                warnings.warn(_warning(self.data_report), stacklevel=3)

    def _find_unseen(self, parts: dict[str, Any]) -> None:
        """A callback gets the evaluation set once the Trainer has evaluated."""
        if self._job.data is None and (loader := parts.get("eval_dataloader")) is not None:
            with suppress(HubscanError):
                images = self._images(loader, parts)
                self._data = images if len(images) >= ENOUGH_IMAGES else None

    def _scan(self, parts: dict[str, Any], upload: Upload) -> None:
        model, processor = self._subject(parts)
        hashes = module_hashes(model) | upload.settings()
        if self.report is None or self._scanned != hashes:
            self.report, self._scanned = None, hashes
            self._find_unseen(parts)
            found = {"processor": processor, "train_data": self._training}
            self.report = check(model, self._data, **self._options | found)
        self.report = _reviewed(self.report, self.accept, upload)
        self.report.raise_for_verdict(self._fail_on)

    def _scan_other_weights(self, upload: Upload) -> None:
        options = {name: value for name, value in self._options.items() if name not in HINTS}
        options["train_data"] = self._training
        for file in upload.other_weights(self._job):
            report = check(file, self._data, accept=self.accept, **options)
            report.raise_for_verdict(self._fail_on)


push_event.provide_for(ScanCallback)


def _check_inputs(job: Job, model: nn.Module) -> None:
    """A wrong path should not wait for the end of training."""
    for data, split in ((job.data, job.settings.split), (job.train_data, None)):
        if data is not None:
            with undisturbed():
                column = job.settings.image_column
                example_pixels(data, split=split, token=job.token, image_column=column)
    base = None if job.base is None else fetch_named(job)
    # peft wraps its base and changes it in place.
    if isinstance(base, nn.Module) and any(part is unwrapped(base) for part in model.modules()):
        raise UsageError("base= is the module that training will change. Pass a copy of it.")


def _warning(found: Trace) -> str:
    if found.verdict != "flagged":
        return printable(" ".join(["hubscan did not check every training image.", *found.reasons]))
    classes = listed(dict.fromkeys(repr(group.label) for group in found.groups))
    return (
        f"hubscan found {len(found.suspects):,} training images that look poisoned, in {classes}. "
        "A model trained on them may get a backdoor. The callback's data_report.suspects lists "
        "them, and data_report.keep the rows to train on."
    )


def _reviewed(report: Report, given: AcceptList, upload: Upload) -> Report:
    """An entry may hold the live module's hash, or those of the files that it is saved as."""
    entries = accept_list(given)
    report = accept(report, entries)
    if report.acceptance or not entries:
        return report
    saved = replace(report.model, weights=weight_files(upload.hashes(), report.verdict))
    return replace(report, acceptance=accept(replace(report, model=saved), entries).acceptance)
