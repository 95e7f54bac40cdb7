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
from hubscan.hub.folder import MODEL_FILES, list_files
from hubscan.hub.formats import Format, format_of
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
    if snapshot:
        fetch_settings(source, snapshot)
        sets = weights.weight_sets(source)
        sets = [files for files in sets if source.nearest(files[0], *MODEL_FILES)]
        if sets and not weights.is_adapter(sets[0]):
            refuse_other_tasks(source, sets[0][0])
        snapshot.fetch(source.in_repo(name) for files in sets for name in files)
    return replace(source, card_datasets=read_card_datasets(source), notes=_notes(source))


def survey(
    model: str | Path,
    revision: str | None = None,
    token: str | None = None,
    *,
    cached: bool = False,
) -> tuple[ModelSource, "Snapshot | None"]:
    """As `resolve`, but stops short of the weights. A Hub model comes with its snapshot.

    With `cached`, that holds only the files in the cache. It will do for a base, of which a library
    has downloaded what it loads.
    """
    place = locate(model, revision)
    return (_on_disk(place), None) if isinstance(place, Path) else _on_hub(place, token, cached)


def fetch_settings(source: ModelSource, snapshot: "Snapshot") -> None:
    """Those of every set of weights, in whichever folder."""
    sets = weights.weight_sets(source)
    folders = {place for files in sets for place in source.folders_over(files[0])}
    paths = (posixpath.join(place, name) for place in sorted(folders) for name in SETTINGS_FILES)
    snapshot.fetch(posixpath.normpath(source.in_repo(path)) for path in paths)


def settings_files(source: ModelSource, path: str) -> tuple[str, ...]:
    """The files that decide, with the weights at `path`, what the model answers: the nearest."""
    is_adapter = weights.is_adapter((path,))
    home = source.nearest(path, "config.json", above=not is_adapter)
    # timm's config holds the preprocessing, so only a processor in the same folder counts there.
    is_timm = home and "architecture" in weights.peek(home / "config.json")
    beside = home if is_timm else source.nearest(path, *PROCESSOR_FILES)
    places = {"config.json": home} | dict.fromkeys(PROCESSOR_FILES, beside)
    if is_adapter:
        places[weights.ADAPTER_CONFIG] = source.nearest(path, weights.ADAPTER_CONFIG)
    paths = (folder / name for name, folder in places.items() if folder)
    return tuple(file.relative_to(source.folder).as_posix() for file in paths if file.is_file())


def loaded_settings(source: ModelSource) -> dict[str, str]:
    """The SHA-256 of each of the `settings_files` that have been loaded from `source`."""
    pinned = sorted(source.pinned.items())
    return {name: digest for name, digest in pinned if posixpath.basename(name) in SETTINGS_FILES}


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


def _on_disk(path: Path) -> ModelSource:
    """Links are not followed to find the folder: the Hub's cache is made of them."""
    if not (path.is_dir() or path.is_file()):
        raise UsageError(f"{path} is a broken link or a special file. {FORMS}")
    folder = path if path.is_dir() else path.parent
    files, closed = list_files(folder)
    sizes = {
        name: os.path.getsize(folder / name) for name in files if os.path.isfile(folder / name)
    }
    formats: dict[str, Format] = dict.fromkeys(closed, "other")
    for name in weights.doubtful(sizes):
        with suppress(OSError), (folder / name).open("rb") as file:
            formats[name] = format_of(file)
    named = None if path.is_dir() else _named(path.name, formats)
    return ModelSource(str(path), folder, named, files=(*files, *closed), formats=formats)


def _on_hub(address: HubAddress, token: str | None, cached: bool) -> tuple[ModelSource, "Snapshot"]:
    from hubscan.hub.client import connect
    from hubscan.hub.snapshot import in_cache, pin

    snapshot = (in_cache if cached else pin)(connect(token), address.repo_id, address.revision)
    subfolder, named = address.path, None
    if address.path in snapshot.sizes:
        subfolder, named = posixpath.split(subfolder)
    prefix = posixpath.join(subfolder, "")
    files = sorted(name.removeprefix(prefix) for name in snapshot.sizes if name.startswith(prefix))
    if subfolder and not files:
        raise UsageError(f"{address.repo_id} has no file or folder {subfolder!r}. Check the URL.")
    notes = snapshot.notes
    small = [*SETTINGS_FILES, CARD, *filter(weights.INDEX.search, files)]
    if snapshot.is_out_of_reach(prefix + CARD):
        small.remove(CARD)
        notes += ("Offline: the card is not cached, so the dataset and base on it are not known.",)
    snapshot.fetch(prefix + name for name in small)
    doubtful = weights.doubtful({name: snapshot.sizes[prefix + name] for name in files})
    found = snapshot.formats(prefix + name for name in doubtful)
    formats = {name.removeprefix(prefix): kind for name, kind in found.items()}
    named = named and _named(named, formats)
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
