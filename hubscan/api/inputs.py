"""Everything that a run reads from this disk, so that nothing it writes can land there."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hubscan.errors import UsageError
from hubscan.hub.source import CARD, MODEL_FILES
from hubscan.hub.weights import ADAPTER_CONFIG, is_weight_file, local_base
from hubscan.publish.stored import is_report_file
from hubscan.report.formats.files import head, is_result

# The arguments that name inputs, on the command line and in Python alike.
MODELS = ("model", "models", "base")
DATA = ("data", "train_data", "validation")
# A run finds these by itself, also in folders above those that it was given.
FOUND_BY_NAME = re.compile(
    r"(\w+_)?config\.json|metadata\.(csv|jsonl)|(hubscan|pyproject)\.toml|.*\.(parquet|arrow)"
)


@dataclass(frozen=True)
class Inputs:
    """Real paths. A folder stands for all that lies in it, or that its links lead to."""

    models: tuple[Path, ...] = ()
    data: tuple[Path, ...] = ()
    settings: tuple[Path, ...] = ()

    @staticmethod
    def of(arguments: Mapping[str, Any]) -> "Inputs":
        """From a verb's arguments by name. Hub ids and objects in memory are passed over."""
        named = _on_disk(arguments, MODELS)
        # A weights file loads with the files beside it, and an adapter with its base.
        folders = [path if path.is_dir() else path.parent for path in named]
        adapters = (
            file.parent
            for folder in folders
            for place in ("", "*/")
            for file in folder.glob(place + ADAPTER_CONFIG)
        )
        bases = filter(None, map(local_base, adapters))
        return Inputs(
            _real([*named, *folders, *bases]),
            _real(_on_disk(arguments, DATA)),
            _real(_on_disk(arguments, ["config"])),
        )

    def check_file(self, file: Path, option: str = "--output", *, apart: bool = False) -> None:
        """Raises UsageError unless a result may be written to `file`.

        `apart` also keeps a new file out of the data, where a table could be taken for labels.
        """
        real = Path(os.path.realpath(file))
        if apart and any(map(real.is_relative_to, self.data)):
            raise UsageError(
                f"{option} {file} lies in the data, which is never changed. Name a file outside it."
            )
        if not file.is_file():
            return
        if _is_card(file) or _is_card(real):
            raise UsageError(
                f"{option} would overwrite {file}, which belongs to a model card. Name another "
                "file; --write-card adds a report to the card."
            )
        if self._reads(file, real):
            raise UsageError(f"{option} would overwrite {file}, an input file. Name another.")

    def check_folder(self, folder: Path, option: str = "--output") -> None:
        """Raises UsageError if `folder` lies in an input, or holds one."""
        real = Path(os.path.realpath(folder))
        kinds = {"model": self.models, "data": self.data, "settings": self.settings}
        for kind, places in kinds.items():
            for place in places:
                if real.is_relative_to(place) or place.is_relative_to(real):
                    how = "lies in" if real.is_relative_to(place) else "holds"
                    raise UsageError(
                        f"{option} {folder} {how} the {kind} {place}, which is never changed. "
                        "Name a folder apart from it."
                    )

    def _reads(self, file: Path, real: Path) -> bool:
        places = (*self.models, *self.data, *self.settings)
        if any(FOUND_BY_NAME.fullmatch(p.name) or is_weight_file(p.name) for p in (file, real)):
            return True
        if any(map(real.samefile, places)):
            return True
        if is_result(real):
            return False
        # A table may name images anywhere below it, and the Hub's cache holds inputs too.
        is_text = b"\0" not in head(real)
        in_cache = real.parent.name == "blobs"
        return in_cache or not is_text or any(map(real.samefile, _files_in(places)))


def _is_card(file: Path) -> bool:
    """A model's README, or a report that the README links to."""
    card = file.with_name(CARD)
    if file == card:
        return any(file.with_name(name).exists() for name in MODEL_FILES)
    return is_report_file(file.name) and card.is_file() and file.name.encode() in card.read_bytes()


def _on_disk(arguments: Mapping[str, Any], names: Iterable[str]) -> list[Path]:
    given = [arguments.get(name) for name in names]
    if "models" in names:
        given += arguments.get("models") or ()
    paths = (os.path.expanduser(value) for value in given if isinstance(value, str | os.PathLike))
    return [Path(path) for path in paths if os.path.exists(path)]


def _real(paths: Iterable[Path]) -> tuple[Path, ...]:
    return tuple(dict.fromkeys(path.resolve() for path in paths))


def _files_in(folders: Iterable[Path]) -> Iterator[str]:
    """Follows links, but into no folder twice."""
    seen = set()
    for top in folders:
        for folder, below, names in os.walk(top, followlinks=True):
            if (real := os.path.realpath(folder)) in seen:
                below.clear()
                continue
            seen.add(real)
            yield from filter(os.path.isfile, (os.path.join(folder, name) for name in names))
