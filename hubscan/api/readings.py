"""Keeps the backbone's readings on disk, for an interrupted run and for the next checkpoint."""

import hashlib
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import torch
from huggingface_hub import HfApi, constants
from safetensors import SafetensorError
from safetensors.torch import load_file, save_file
from torch import Tensor

from hubscan.data.summary import DataSummary
from hubscan.detect.poison.readings import Reader, Readings
from hubscan.hub.cache import CachedRepo
from hubscan.version import __version__

KEPT_SECONDS = 7 * 24 * 3600


class CachedReader:
    """A file is named after the pixels and the backbone, so none can be stale.

    One that is missing, damaged or cannot be written only means that the work is done again. Those
    of a Hub dataset lie with its files, and so go into the Action's cache only if it is public.
    """

    def __init__(self, reader: Reader, of: DataSummary | None = None) -> None:
        self.reader, self.used = reader, set[Path]()
        self.folder, self.prefix = Path(constants.HF_ASSETS_CACHE, "hubscan", "readings"), ""
        if of and of.commit:
            self.folder = CachedRepo(HfApi(), of.origin, "dataset").storage / "hubscan"
            self.prefix = f"{of.commit}.readings-"
        weights = [
            own for own in reader.network.module.state_dict().values() if torch.is_tensor(own)
        ]
        self.backbone = _digest(
            [*weights, reader.network.preprocessing.normalise(reader.network.probe)]
        )
        for file in self.folder.glob(f"{self.prefix}*"):
            with suppress(OSError):
                if time.time() - file.stat().st_mtime > KEPT_SECONDS:
                    file.unlink()

    def __call__(self, pixels: Tensor) -> Readings:
        file = self.folder / f"{self.prefix}{self.backbone}{_digest([pixels])}"
        self.used.add(file)
        with suppress(OSError, SafetensorError):
            stored = load_file(file)
            return [stored[str(index)] for index in range(len(stored))]
        readings = self.reader(pixels)
        with suppress(OSError, SafetensorError):
            self.folder.mkdir(0o700, parents=True, exist_ok=True)
            save_file({str(index): part for index, part in enumerate(readings)}, file)
        return readings

    def forget(self) -> None:
        for file in self.used:
            with suppress(OSError):
                file.unlink()


def _digest(tensors: Iterable[Tensor]) -> str:
    found = hashlib.sha256(__version__.encode())
    for values in tensors:
        found.update(values.detach().float().cpu().contiguous().numpy().data)
    return found.hexdigest()[:32]
