"""Finds the image classifiers of a Hub account or a folder tree."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path

from hubscan.errors import UsageError
from hubscan.hub import weights
from hubscan.hub.source import PROCESSOR_FILES
from hubscan.report.records import Failure

FORMS = "Give a folder, or the name of a Hub user or organisation."
OTHER_TASK = "Its config.json describes no image classifier."
NO_CONFIG = "It has no config.json."
PROFILE = re.compile(r"(https?://)?(www\.)?(huggingface|hf)\.co/(?P<owner>[\w.-]+)(/models)?/?")


@dataclass(frozen=True)
class Model:
    """A Hub model's `name` is its id. A folder's is its path below the top of the tree."""

    name: str
    folder: Path | None = None
    commit: str | None = None

    @property
    def address(self) -> str:
        return str(self.folder or f"hf://models/{self.name}")


@dataclass(frozen=True)
class Found:
    """`left_out` hold weights but no classifier. `unreadable` folders may hold anything."""

    models: list[Model] = field(default_factory=list)
    left_out: list[Failure] = field(default_factory=list)
    unreadable: list[Failure] = field(default_factory=list)


def find(target: str | os.PathLike[str], token: str | None) -> Found:
    """What exists on disk wins over an account of the same name, but not over its URL."""
    text = os.fspath(target)
    if os.path.isdir(path := os.path.expanduser(text)):
        return _in_tree(Path(path))
    if os.path.lexists(path):
        raise UsageError(f"{text} is no folder. {FORMS}")
    owner = url["owner"] if (url := PROFILE.fullmatch(text.strip())) else text.strip()
    if not isinstance(target, str) or "/" in owner:
        raise UsageError(
            f"There is no folder {text}. If it is one model, use `hubscan check`. {FORMS}"
        )
    from hubscan.hub.listing import image_classifiers

    listed = image_classifiers(owner, token)
    return Found([Model(name, commit=commit) for name, commit in listed.items()])


def _in_tree(top: Path) -> Found:
    found, seen = Found(), set()

    def name_of(folder: str) -> str:
        return Path(folder).relative_to(top).as_posix()

    def unreadable(error: OSError) -> None:
        message = f"The folder cannot be read ({error.strerror}). Check its permissions."
        found.unreadable.append(Failure(name_of(error.filename), message))

    for parent, folders, files in os.walk(top, onerror=unreadable, followlinks=True):
        folder, real = Path(parent), Path(parent).resolve()
        seen.add(real)
        has_weights = any(map(weights.is_weight_file, files))
        config = weights.peek(folder / "config.json") if "config.json" in files else {}
        if not config and has_weights and weights.ADAPTER_CONFIG in files:
            config = weights.peek(folder / weights.ADAPTER_CONFIG)
        if is_classifier(config, files) or (has_weights and "config.json" in files and not config):
            found.models.append(Model(name_of(parent), folder))
            if config and has_weights:
                folders.clear()  # A model's scan covers the checkpoints below it.
        elif has_weights:
            found.left_out.append(Failure(name_of(parent), OTHER_TASK if config else NO_CONFIG))
        folders[:] = sorted(name for name in folders if _is_new(folder / name, top, seen))
    if not found.models and not found.unreadable:
        raise UsageError(
            f"There is no timm or transformers image classifier in {top}. A model is a folder "
            "with a config.json beside its weights."
        )
    return found


def _is_new(folder: Path, top: Path, seen: set[Path]) -> bool:
    """Links are followed out of the tree, but not into it, above it or round in a circle."""
    if folder.name.startswith("."):
        return False
    if not folder.is_symlink():
        return True
    real, top = folder.resolve(), top.resolve()
    walked = real.is_relative_to(top) and "/." not in f"/{real.relative_to(top).as_posix()}"
    return not (walked or top.is_relative_to(real) or real in seen)


def is_classifier(config: dict[str, object], files: list[str]) -> bool:
    """In doubt it is one: a refusal shows in the index, and a model left out is never judged."""
    if "peft_type" in config:
        return weights.is_image_adapter(config) or not set(PROCESSOR_FILES).isdisjoint(files)
    if "architecture" in config:
        return config.get("num_classes") != 0
    if named := config.get("architectures"):
        return "ImageClassification" in str(named)
    return "model_type" in config and not set(PROCESSOR_FILES).isdisjoint(files)
