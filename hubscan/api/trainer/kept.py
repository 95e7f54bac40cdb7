"""Keeps a model whose push was stopped. Trainer saves the final weights only as part of a push."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from transformers.modelcard import TrainingSummary

from hubscan.api.trainer.upload import Upload
from hubscan.errors import VerdictError
from hubscan.hub.source import CARD, SETTINGS_FILES
from hubscan.hub.weights import is_weight_file
from hubscan.report.formats.render import render

KEPT = "_not-pushed"
PAGE = "report.html"


def keep(upload: Upload, error: Exception) -> Path:
    """The draft takes the place of the model that was kept before. Other files there stay."""
    folder = upload.folder / KEPT
    folder.mkdir(exist_ok=True)
    new = {file.relative_to(upload.draft) for file in upload.draft.rglob("*") if file.is_file()}
    for name in new:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (upload.draft / name).replace(folder / name)
    for old in folder.iterdir():
        is_saved = old.name.startswith(("model", "adapter_model")) and is_weight_file(old.name)
        if Path(old.name) not in new and (is_saved or old.name in (*SETTINGS_FILES, PAGE)):
            old.unlink()
    if isinstance(error, VerdictError):
        (folder / PAGE).write_bytes(render([error.report], "html").encode())
    return folder


def add_card(folder: Path, model: Any, args: Any, state: Any, parts: Mapping[str, Any]) -> None:
    """The card that Trainer would have pushed, with the base, the tags and the metrics."""
    train, evaluation = (
        getattr(parts.get(name), "dataset", None)
        for name in ("train_dataloader", "eval_dataloader")
    )
    # A callback gets the Trainer's parts, and not the Trainer.
    trainer = SimpleNamespace(
        model=model, args=args, state=state, train_dataset=train, eval_dataset=evaluation
    )
    name = (args.hub_model_id or Path(args.output_dir).name).rpartition("/")[2]
    tags = list(getattr(model, "model_tags", None) or ())
    try:
        card = TrainingSummary.from_trainer(trainer, model_name=name, tags=tags).to_model_card()
    except Exception as error:  # The reason for the stop matters more.
        warnings.warn(f"The kept model has no card: {error}", stacklevel=2)
    else:
        (folder / CARD).write_text(card, encoding="utf-8")
