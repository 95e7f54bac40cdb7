"""What a Trainer's push would carry: the model as it saves it, and the rest of its folder."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from safetensors.torch import save_model
from transformers import PreTrainedModel

from hubscan.api.job import Job
from hubscan.api.subject import is_skipped
from hubscan.errors import HubscanError, UsageError
from hubscan.hub import weights
from hubscan.hub.source import MODEL_FILES, SETTINGS_FILES, survey
from hubscan.models.libraries.image_processor import find_processor

# Trainer uploads all of its output folder but for paths that start like these.
NOT_UPLOADED = ("_", "checkpoint-", ".git/", ".cache/huggingface/")
DRAFT = "_hubscan-draft"


@dataclass(frozen=True)
class Upload:
    """`draft` holds the files that Trainer is about to write into `folder`."""

    folder: Path
    draft: Path
    saves_safetensors: bool

    def hashes(self) -> dict[str, str]:
        """Of the files that the model is saved as, unless they hold several sets of weights."""
        names = self._sets[0] if len(self._sets) == 1 else ()
        return {name: weights.sha256(self.draft / name) for name in names}

    def settings(self) -> dict[str, str]:
        """The hashes of the saved configs, which decide the model's answers with its weights."""
        files = (self.draft / name for name in SETTINGS_FILES)
        return {file.name: weights.sha256(file) for file in files if file.is_file()}

    def other_weights(self, job: Job) -> Iterator[Path]:
        """All that a scan of the live model does not cover. Raises for what cannot be scanned."""
        if self._sets[1:]:  # peft saves every adapter, active or not
            yield from (self.draft / own for own, *_ in self._sets if not is_skipped(own, job))
        for path in self._left_over():
            if is_skipped(path, job):
                continue
            file = self.folder / path
            has_config = any(file.with_name(name).is_file() for name in MODEL_FILES)
            # transformers loads an adapter on top of a whole model in the same folder.
            combines = any(
                Path(own).parent == Path(path).parent
                and weights.is_adapter((own,)) != weights.is_adapter((path,))
                for own, *_ in self._sets
            )
            if weights.FOREIGN.search(path) or combines or not has_config:
                raise UsageError(
                    f"Trainer would also upload {file}, which cannot be scanned with this model. "
                    "Move it away, or name it in skip_weights=."
                )
            yield file

    @cached_property
    def _sets(self) -> list[weights.Files]:
        return weights.all_weight_sets(survey(self.draft)[0])

    def _left_over(self) -> Iterator[str]:
        """The weights that the save will not replace. An index stands for its shards."""
        written = {name for files in self._sets for name in files if self.saves_safetensors}
        paths = {f: f.relative_to(self.folder).as_posix() for f in sorted(self.folder.rglob("*"))}
        files = {
            file: path
            for file, path in paths.items()
            if path not in written and not path.startswith(NOT_UPLOADED) and file.is_file()
        }
        shards = {
            index.parent / str(shard)
            for index, path in files.items()
            if weights.INDEX.search(path)
            for shard in weights.peek(index).get("weight_map", {}).values()
        }
        for file, path in files.items():
            if file not in shards and (
                weights.is_weight_file(path) or weights.is_weight_content(file)
            ):
                yield path


@contextmanager
def drafted(model: Any, processor: Any, args: Any) -> Iterator[Upload]:
    """Only the model's own save tells which files it writes, and their hashes."""
    draft = Path(args.output_dir, DRAFT)
    shutil.rmtree(draft, ignore_errors=True)
    draft.mkdir(parents=True)
    try:
        if hasattr(model, "save_pretrained"):
            model.save_pretrained(draft)
        else:
            save_model(model, str(draft / "model.safetensors"))
        if processor is None and isinstance(model, PreTrainedModel):
            with suppress(HubscanError):
                processor = find_processor(model.config)
        if processor is not None:
            processor.save_pretrained(draft)
        yield Upload(draft.parent, draft, getattr(args, "save_safetensors", True))
    finally:
        shutil.rmtree(draft, ignore_errors=True)
