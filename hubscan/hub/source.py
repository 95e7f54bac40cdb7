"""Turns a Hub id, URL, folder or weights file into a folder at one fixed commit."""

import os
import posixpath
import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import yaml

from hubscan.errors import ModelError, UsageError
from hubscan.hub import weights
from hubscan.hub.address import FORMS, HubAddress, locate
from hubscan.hub.model_source import ModelSource

if TYPE_CHECKING:
    from hubscan.hub.snapshot import Snapshot

PROCESSOR_FILES = ("preprocessor_config.json", "processor_config.json")
SETTINGS_FILES = ("config.json", "open_clip_config.json", "adapter_config.json", *PROCESSOR_FILES)
CARD = "README.md"
DOCUMENTS = re.compile(r"README\.md|(LICEN[CS]E|NOTICE|COPYING)[\w-]*(\.md|\.txt)?", re.I)
FAILED = "PURIFICATION-FAILED.txt"
FRONT_MATTER = re.compile(r"\s*---[ \t]*\n(.*?)^---[ \t]*$", re.S | re.M)
MAX_FRONT_MATTER = 2**20


def resolve(
    model: str | Path, revision: str | None = None, token: str | None = None
) -> ModelSource:
    """Downloads the settings, the card and the weights to scan. Writes nothing to the Hub."""
    source, snapshot = survey(model, revision, token)
    if snapshot and "config.json" in source.files:
        _refuse_other_tasks(source)
        names = [name for files in weights.weight_sets(source) for name in files]
        snapshot.fetch(map(source.in_repo, names))
    return replace(source, card_datasets=read_card_datasets(source), notes=_notes(source))


def survey(
    model: str | Path, revision: str | None = None, token: str | None = None
) -> tuple[ModelSource, "Snapshot | None"]:
    """As `resolve`, but stops short of the weights. A Hub model comes with its snapshot."""
    place = locate(model, revision)
    return (_on_disk(place), None) if isinstance(place, Path) else _on_hub(place, token)


def fetch_documents(source: ModelSource, token: str | None) -> None:
    """The licence and notices, which a scan does not need but a copy of the model must carry."""
    names = [name for name in source.files if DOCUMENTS.fullmatch(name)]
    if source.repo_id and not all((source.folder / name).exists() for name in names):
        _, snapshot = _on_hub(HubAddress(source.repo_id, source.commit), token)
        snapshot.fetch(map(source.in_repo, names))


def list_files(folder: Path) -> tuple[str, ...]:
    """Hidden folders such as .git hold no part of a model. Without a config, the top will do."""

    def unreadable(error: OSError) -> None:
        if Path(error.filename) == folder:
            raise ModelError(f"{folder} cannot be read ({error.strerror}). Check its permissions.")

    found = []
    for parent, folders, names in os.walk(folder, onerror=unreadable):
        descend = (folder / "config.json").exists()
        folders[:] = [name for name in folders if descend and not name.startswith(".")]
        found += [Path(parent, name).relative_to(folder).as_posix() for name in names]
    return tuple(sorted(found))


def _on_disk(path: Path) -> ModelSource:
    """Links are not followed to find the folder: the Hub's cache is made of them."""
    if path.is_dir():
        return ModelSource(str(path), path, files=list_files(path))
    if not path.is_file():
        raise UsageError(f"{path} is a broken link or a special file. {FORMS}")
    return ModelSource(str(path), path.parent, _named(path.name), files=list_files(path.parent))


def _on_hub(address: HubAddress, token: str | None) -> tuple[ModelSource, "Snapshot"]:
    from hubscan.hub.client import connect
    from hubscan.hub.snapshot import pin

    snapshot = pin(connect(token), address.repo_id, address.revision)
    subfolder, named = address.path, None
    if address.path in snapshot.sizes:
        subfolder, named = posixpath.dirname(subfolder), _named(posixpath.basename(subfolder))
    prefix = posixpath.join(subfolder, "")
    files = sorted(name.removeprefix(prefix) for name in snapshot.sizes if name.startswith(prefix))
    if subfolder and not files:
        raise UsageError(f"{address.repo_id} has no file or folder {subfolder!r}. Check the URL.")
    small = (*SETTINGS_FILES, CARD, *filter(weights.INDEX.search, files))
    snapshot.fetch(prefix + name for name in small)
    source = ModelSource(
        f"hf://{address.repo_id}/{address.path}" if subfolder or named else address.repo_id,
        snapshot.folder / subfolder,
        named,
        address.repo_id,
        address.revision,
        snapshot.commit,
        files=tuple(files),
        notes=snapshot.notes,
        subfolder=subfolder,
    )
    return source, snapshot


def _named(file: str) -> str | None:
    """The config or the card stands for its folder."""
    if file in (*SETTINGS_FILES, CARD):
        return None
    if weights.FOREIGN.search(file) or not weights.is_weight_file(file):
        raise UsageError(f"{file} holds no PyTorch weights. Name the model's folder instead.")
    return file


def _refuse_other_tasks(source: ModelSource) -> None:
    """Spares the download of, say, a language model."""
    config = weights.peek(source.folder / "config.json")
    is_plain_transformers = "model_type" in config and not {"architecture", "auto_map"} & {*config}
    if is_plain_transformers and set(PROCESSOR_FILES).isdisjoint(source.files):
        raise ModelError(
            f"{source.name} has no preprocessor_config.json, so it is no image classifier or its "
            "preprocessing is unknown. If it is one, push its image processor to the repo."
        )


def _notes(source: ModelSource) -> tuple[str, ...]:
    scanned, notes = weights.weight_sets(source), source.notes
    if FAILED in source.files:
        notes += (f"This model comes from a purification that failed. Read its {FAILED}.",)
    if others := [files[0] for files in weights.all_weight_sets(source) if files not in scanned]:
        listed = ", ".join(others[:5]) + (" and more" if others[5:] else "")
        return (*notes, f"Only {source.weights_file} was named; not scanned: {listed}.")
    return notes


def read_card_datasets(source: ModelSource) -> tuple[str, ...]:
    return read_card_names(source, "datasets")


def read_card_names(source: ModelSource, key: str) -> tuple[str, ...]:
    """The card's metadata under `key`. Only a hint, so a card that cannot be read gives none."""
    try:
        with (source.folder / CARD).open(encoding="utf-8-sig", errors="replace") as card:
            found = FRONT_MATTER.match(card.read(MAX_FRONT_MATTER))
        metadata = yaml.load(found[1], yaml.BaseLoader) if found else None
    except (OSError, yaml.YAMLError, RecursionError):
        return ()
    named = metadata.get(key) if isinstance(metadata, dict) else None
    names = (n.strip() for n in (named if isinstance(named, list) else [named]) if type(n) is str)
    return tuple(dict.fromkeys(name for name in names if name not in ("", "null", "~")))
