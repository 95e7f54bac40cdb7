"""Turns a Hub id, URL, folder or weights file into a folder at one fixed commit."""

import os
import posixpath
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import yaml

from hubscan.errors import ModelError, UsageError
from hubscan.hub import weights
from hubscan.hub.address import FORMS, HubAddress, locate
from hubscan.hub.formats import Format, format_of
from hubscan.hub.model_source import ModelSource

if TYPE_CHECKING:
    from hubscan.hub.snapshot import Snapshot

PROCESSOR_FILES = ("preprocessor_config.json", "processor_config.json")
SETTINGS_FILES = ("config.json", "open_clip_config.json", "adapter_config.json", *PROCESSOR_FILES)
MODEL_FILES = ("config.json", weights.ADAPTER_CONFIG)
STORES = re.compile(r"\.(git|hg|svn|dvc|tox|nox|conda|pixi|(\w+_)?cache|hubscan-\w+\.tmp)")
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
    if snapshot:
        sets = weights.weight_sets(source)
        folders = {place for files in sets for place in source.folders_over(files[0])}
        paths = (
            posixpath.join(place, name) for place in sorted(folders) for name in SETTINGS_FILES
        )
        snapshot.fetch(posixpath.normpath(source.in_repo(path)) for path in paths)
        sets = [files for files in sets if source.nearest(files[0], *MODEL_FILES)]
        if sets and not weights.is_adapter(sets[0]):
            refuse_other_tasks(source, sets[0][0])
        snapshot.fetch(source.in_repo(name) for files in sets for name in files)
    return replace(source, card_datasets=read_card_datasets(source), notes=_notes(source))


def survey(
    model: str | Path, revision: str | None = None, token: str | None = None
) -> tuple[ModelSource, "Snapshot | None"]:
    """As `resolve`, but stops short of the weights. A Hub model comes with its snapshot."""
    place = locate(model, revision)
    return (_on_disk(place), None) if isinstance(place, Path) else _on_hub(place, token)


def fetch(source: ModelSource, names: Iterable[str], token: str | None) -> None:
    """Downloads further files from the commit that `source` is at."""
    missing = [name for name in names if not (source.folder / name).exists()]
    if source.repo_id and missing:
        from hubscan.hub.client import connect
        from hubscan.hub.snapshot import pin

        pin(connect(token), source.repo_id, source.commit).fetch(map(source.in_repo, missing))


def fetch_documents(source: ModelSource, token: str | None) -> None:
    """The licence and notices, which a scan does not need but a copy of the model must carry."""
    fetch(source, filter(DOCUMENTS.fullmatch, source.files), token)


def list_files(folder: Path) -> tuple[str, ...]:
    """All but the stores of tools. With no model at the top or just below it, the top will do."""
    descend = any(next(folder.glob(up + name), None) for up in ("", "*/") for name in MODEL_FILES)

    def unreadable(error: OSError) -> None:
        if Path(error.filename) == folder:
            raise ModelError(f"{folder} cannot be read ({error.strerror}). Check its permissions.")

    found = []
    for parent, folders, names in os.walk(folder, onerror=unreadable):
        folders[:] = [name for name in folders if descend and not _is_store(Path(parent, name))]
        found += [Path(parent, name).relative_to(folder).as_posix() for name in names]
    return tuple(sorted(found))


def _is_store(folder: Path) -> bool:
    return bool(STORES.fullmatch(folder.name)) or os.path.exists(folder / "pyvenv.cfg")


def _on_disk(path: Path) -> ModelSource:
    """Links are not followed to find the folder: the Hub's cache is made of them."""
    if not (path.is_dir() or path.is_file()):
        raise UsageError(f"{path} is a broken link or a special file. {FORMS}")
    folder = path if path.is_dir() else path.parent
    files = list_files(folder)
    sizes = {
        name: os.path.getsize(folder / name) for name in files if os.path.isfile(folder / name)
    }
    formats: dict[str, Format] = {}
    for name in weights.doubtful(sizes):
        with suppress(OSError), (folder / name).open("rb") as file:
            formats[name] = format_of(file)
    named = None if path.is_dir() else _named(path.name, formats)
    return ModelSource(str(path), folder, named, files=files, formats=formats)


def _on_hub(address: HubAddress, token: str | None) -> tuple[ModelSource, "Snapshot"]:
    from hubscan.hub.client import connect
    from hubscan.hub.snapshot import pin

    snapshot = pin(connect(token), address.repo_id, address.revision)
    subfolder, named = address.path, None
    if address.path in snapshot.sizes:
        subfolder, named = posixpath.split(subfolder)
    prefix = posixpath.join(subfolder, "")
    files = sorted(name.removeprefix(prefix) for name in snapshot.sizes if name.startswith(prefix))
    if subfolder and not files:
        raise UsageError(f"{address.repo_id} has no file or folder {subfolder!r}. Check the URL.")
    small = (*SETTINGS_FILES, CARD, *filter(weights.INDEX.search, files))
    snapshot.fetch(prefix + name for name in small)
    doubtful = weights.doubtful({name: snapshot.sizes[prefix + name] for name in files})
    found = snapshot.formats(prefix + name for name in doubtful)
    formats = {name.removeprefix(prefix): kind for name, kind in found.items()}
    named, notes = named and _named(named, formats), snapshot.notes
    if unseen := [name for name in doubtful if name not in formats]:
        notes += (f"Offline: these files are not cached, and may hold weights: {_listed(unseen)}.",)
    source = ModelSource(
        f"hf://{address.repo_id}/{address.path}" if subfolder or named else address.repo_id,
        snapshot.folder / subfolder,
        named,
        address.repo_id,
        address.revision,
        snapshot.commit,
        files=tuple(files),
        notes=notes,
        subfolder=subfolder,
        formats=formats,
    )
    return source, snapshot


def _named(file: str, formats: dict[str, Format]) -> str | None:
    """The config or the card stands for its folder."""
    if file in (*SETTINGS_FILES, CARD):
        return None
    by_name = weights.is_weight_file(file) and not weights.FOREIGN.search(file)
    if not (by_name or formats.get(file) == "torch"):
        raise UsageError(f"{file} holds no PyTorch weights. Name the model's folder instead.")
    return file


def refuse_other_tasks(source: ModelSource, path: str) -> None:
    """Spares the download of, say, a language model."""
    config = weights.peek((source.nearest(path, "config.json") or source.folder) / "config.json")
    is_plain_transformers = "model_type" in config and not {"architecture", "auto_map"} & {*config}
    if is_plain_transformers and not source.nearest(path, *PROCESSOR_FILES):
        raise ModelError(
            f"{source.name} has no preprocessor_config.json, so it is no image classifier or its "
            "preprocessing is unknown. If it is one, push its image processor to the repo."
        )


def _notes(source: ModelSource) -> tuple[str, ...]:
    scanned, notes = weights.weight_sets(source), source.notes
    if FAILED in source.files:
        notes += (f"This model comes from a purification that failed. Read its {FAILED}.",)
    if others := [files[0] for files in weights.all_weight_sets(source) if files not in scanned]:
        return (*notes, f"Only {source.weights_file} was named; not scanned: {_listed(others)}.")
    return notes


def _listed(names: list[str]) -> str:
    return ", ".join(names[:5]) + (" and more" if names[5:] else "")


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
