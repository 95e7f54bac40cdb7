"""Keeps the backbone's readings until a run ends, so that an interrupted one need not redo them."""

import hashlib
import time
from contextlib import suppress
from pathlib import Path

from huggingface_hub import constants
from safetensors import SafetensorError
from safetensors.torch import load_file, save_file
from torch import Tensor

from hubscan.detect.poison.readings import Reader, Readings

KEPT_SECONDS = 7 * 24 * 3600


class Resuming:
    """A file is named after the pixels and the backbone, so none can be stale.

    One that is missing, damaged or cannot be written only means that the work is done again.
    """

    def __init__(self, reader: Reader) -> None:
        self.reader, self.used = reader, set[Path]()
        self.folder = Path(constants.HF_ASSETS_CACHE, "hubscan", "readings")
        self.backbone = b"".join(map(_digest, reader(reader.network.probe)))

    def __call__(self, pixels: Tensor) -> Readings:
        file = self.folder / hashlib.sha256(self.backbone + _digest(pixels)).hexdigest()
        self.used.add(file)
        with suppress(OSError, SafetensorError):
            stored = load_file(file)
            return [stored[str(index)] for index in range(len(stored))]
        readings = self.reader(pixels)
        with suppress(OSError, SafetensorError):
            self.folder.mkdir(0o700, parents=True, exist_ok=True)
            save_file({str(index): part for index, part in enumerate(readings)}, file)
        return readings

    def finish(self) -> None:
        """Also clears what runs have left that nobody resumed."""
        for file in self.folder.glob("*"):
            with suppress(OSError):
                if file in self.used or time.time() - file.stat().st_mtime > KEPT_SECONDS:
                    file.unlink()


def _digest(values: Tensor) -> bytes:
    return hashlib.sha256(values.float().contiguous().numpy().data).digest()
