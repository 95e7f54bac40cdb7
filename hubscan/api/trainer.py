"""A gate between the transformers Trainer and the Hub."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from safetensors.torch import save_model
from torch import nn
from transformers import PreTrainedModel, TrainerCallback
from transformers.trainer_utils import HubStrategy
from transformers.utils import SAFE_WEIGHTS_NAME, WEIGHTS_NAME

from hubscan.api import push_event
from hubscan.api.base import fetch_named
from hubscan.api.check import check
from hubscan.api.job import Job, make_job, undisturbed
from hubscan.api.keywords import HINTS
from hubscan.api.subject import is_skipped, module_hashes
from hubscan.data.load import example_pixels
from hubscan.errors import HubscanError, UsageError, VerdictError
from hubscan.hub.source import MODEL_FILES
from hubscan.hub.weights import FOREIGN, SHARD_NUMBER, is_weight_content, is_weight_file
from hubscan.models.libraries.image_processor import find_processor
from hubscan.models.live import unwrapped
from hubscan.report.formats.render import render
from hubscan.report.report import FailOn, Report, failing_verdicts

# Trainer uploads all of its output folder but for paths that start like these.
NOT_UPLOADED = ("_", "checkpoint-", ".git/", ".cache/huggingface/")
KEPT = "_not-pushed"
HELD_BACK = (
    "hubscan holds back the pushes that Trainer makes at each save, since those weights are not "
    "scanned. Call trainer.push_to_hub() after training."
)


class ScanCallback(TrainerCallback):
    """Scans the model before a Trainer pushes it, and raises VerdictError in place of the push.

    `data` and `options` are those of `hubscan.check`. The processor defaults to the Trainer's.
    `report` holds the latest scan of the model; there is one at the end of training.
    """

    def __init__(self, data: Any, *, fail_on: FailOn = "inconclusive", **options: Any) -> None:
        failing_verdicts(fail_on)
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
                self._scan(parts["model"], parts["processing_class"])
            except Exception as error:
                warnings.warn(f"hubscan would stop a push of this model. {error}", stacklevel=2)

    def on_push_begin(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        if not state.is_world_process_zero:
            return
        model, processor, folder = parts["model"], parts["processing_class"], Path(args.output_dir)
        try:
            self._scan(model, processor)
            self._scan_other_weights(folder, getattr(args, "save_safetensors", True))
        except Exception as error:
            _keep(
                unwrapped(model), self._options.get("processor") or processor, error, folder / KEPT
            )
            said = f"Nothing was pushed. The model is kept in {folder / KEPT}."
            if isinstance(error, HubscanError):
                error.args = (f"{error} {said}",)
            else:
                error.add_note(said)
            raise

    def _scan(self, model: Any, processor: Any) -> None:
        scanned = self.report and {file.path: file.sha256 for file in self.report.model.weights}
        if self.report is None or scanned != module_hashes(model):
            self.report = None
            self.report = check(model, self._job.data, **{"processor": processor} | self._options)
        self.report.raise_for_verdict(self._fail_on)

    def _scan_other_weights(self, folder: Path, saves_safetensors: bool) -> None:
        options = {name: value for name, value in self._options.items() if name not in HINTS}
        for path in _other_weights(
            folder, SAFE_WEIGHTS_NAME if saves_safetensors else WEIGHTS_NAME
        ):
            if is_skipped(path, self._job):
                continue
            if FOREIGN.search(path) or not any(
                (folder / path).with_name(name).is_file() for name in MODEL_FILES
            ):
                raise UsageError(
                    f"Trainer would also upload {folder / path}, which cannot be scanned. Move it "
                    "away, or name it in skip_weights=."
                )
            check(folder / path, self._job.data, **options).raise_for_verdict(self._fail_on)


push_event.provide_for(ScanCallback)


def _check_base(job: Job, model: Any) -> None:
    base = fetch_named(job)
    if isinstance(base, nn.Module) and unwrapped(base) is unwrapped(model):
        raise UsageError("base= is the module that training will change. Pass a copy of it.")


def _other_weights(folder: Path, written: str) -> Iterator[str]:
    """What an upload carries besides the file that Trainer is about to write."""
    for file in sorted(folder.rglob("*")):
        path = file.relative_to(folder).as_posix()
        uploaded = path != written and not path.startswith(NOT_UPLOADED)
        indexed = SHARD_NUMBER.search(file.name) and any(file.parent.glob("*.index.json"))
        if (
            uploaded
            and not indexed
            and file.is_file()
            and (is_weight_file(path) or is_weight_content(file))
        ):
            yield path


def _keep(model: Any, processor: Any, error: Exception, folder: Path) -> None:
    """Trainer saves the final weights only as a part of the push."""
    folder.mkdir(parents=True, exist_ok=True)
    if hasattr(model, "save_pretrained"):
        model.save_pretrained(folder)
    else:
        save_model(model, str(folder / "model.safetensors"))
    if processor is None and isinstance(model, PreTrainedModel):
        with suppress(HubscanError):
            processor = find_processor(model.config)
    if processor is not None:
        processor.save_pretrained(folder)
    (page := folder / "report.html").unlink(missing_ok=True)
    if isinstance(error, VerdictError):
        page.write_bytes(render([error.report], "html").encode())
