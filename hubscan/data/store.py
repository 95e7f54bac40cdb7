"""Keeps equally sized images in memory, or in a temporary file when they are many."""

import tempfile
import threading
import weakref
from typing import Protocol

from torch import Tensor

from hubscan.errors import DataError

MEMORY_BYTES = 128 * 2**20


class Store(Protocol):
    def __setitem__(self, slot: int, image: Tensor, /) -> None: ...

    def __getitem__(self, slots: Tensor, /) -> Tensor: ...


def new_store(count: int, like: Tensor) -> Store:
    """Room for `count` images of the same shape and dtype as `like`."""
    if count * like.nbytes <= MEMORY_BYTES:
        return like.new_empty(count, *like.shape)
    return FileStore(like)


class FileStore:
    """Reads by copying: the pages of a mapped file would count as the process's own memory."""

    def __init__(self, like: Tensor) -> None:
        self._like = like
        self._lock = threading.Lock()
        try:
            self._file = tempfile.TemporaryFile(prefix="hubscan-", buffering=0)  # noqa: SIM115
        except OSError as error:
            raise no_room(error) from error
        weakref.finalize(self, self._file.close)

    def __setitem__(self, slot: int, image: Tensor) -> None:
        remaining = image.contiguous().numpy().data.cast("B")
        try:
            with self._lock:
                self._file.seek(slot * self._like.nbytes)
                while remaining:
                    remaining = remaining[self._file.write(remaining) :]
        except OSError as error:
            raise no_room(error) from error

    def __getitem__(self, slots: Tensor) -> Tensor:
        images = self._like.new_empty(len(slots), *self._like.shape)
        with self._lock:
            for image, slot in zip(images.numpy(), slots.tolist(), strict=True):
                self._file.seek(slot * self._like.nbytes)
                self._file.readinto(image.data)
        return images


def no_room(error: OSError) -> DataError:
    return DataError(
        f"The images cannot be written to a temporary file ({error.strerror}). "
        "Set TMPDIR to a folder with more room, or use fewer images."
    )
