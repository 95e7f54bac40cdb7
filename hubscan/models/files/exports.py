"""Reads the float tensors of exports to other frameworks, each with its format's own library."""

import posixpath
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hubscan.errors import ModelError
from hubscan.hub.formats import Format
from hubscan.hub.weights import Files
from hubscan.models.failures import explained
from hubscan.models.files.config import refuse_lfs_pointer

FLAX_ARRAY = 1


class TooLarge(ModelError):
    def __init__(self) -> None:
        super().__init__("It holds far more values than the scanned model.")


def read_export(folder: Path, files: Files, kind: Format, most: int) -> Iterator[np.ndarray]:
    """`files` are shards, or a graph and its external data. `most` bounds the values in a file."""
    with explained(f"It cannot be read as {kind}", "Export the model again."):
        for name in files:
            refuse_lfs_pointer(folder / name)
        if sum((folder / name).stat().st_size for name in files) > 8 * most + 2**24:
            raise TooLarge
        if kind == "onnx":
            arrays = _of_onnx(folder, files)
        else:
            read = {"hdf5": _of_hdf5, "msgpack": _of_flax, "npz": _of_npz}[kind]
            shards = (folder / name for name in files if not name.endswith(".json"))
            arrays = (array for path in shards for array in read(path, most))
        yield from (array for array in arrays if "float" in array.dtype.name)


def _of_onnx(folder: Path, files: Files) -> Iterator[np.ndarray]:
    import onnx

    def tensors(message: Any) -> Iterator[Any]:
        """Initialisers and constants, also those of subgraphs and functions."""
        for field, value in message.ListFields():
            if field.message_type is not None:
                for item in [value] if hasattr(value, "ListFields") else value:
                    yield from [item] if isinstance(item, onnx.TensorProto) else tensors(item)

    model = onnx.load_model(folder / files[0], "protobuf", load_external_data=False)
    for tensor in tensors(model):
        if tensor.data_location == onnx.TensorProto.EXTERNAL:
            # onnx's own loader refuses links, which the Hub's cache is made of.
            place = {entry.key: entry.value for entry in tensor.external_data}
            name = posixpath.join(posixpath.dirname(files[0]), place["location"])
            if (name := posixpath.normpath(name)) not in files:
                raise ModelError(f"Its data in {name[:200]!r} is not beside it under its name.")
            with (folder / name).open("rb") as file:
                file.seek(int(place.get("offset", 0)))
                size = (folder / name).stat().st_size
                tensor.raw_data = file.read(min(int(place.get("length", size)), size))
            tensor.data_location = onnx.TensorProto.DEFAULT
        yield onnx.numpy_helper.to_array(tensor)
        tensor.ClearField("raw_data")


def _of_hdf5(path: Path, most: int) -> Iterator[np.ndarray]:
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        links: dict[str, Any] = {}
        file.visititems_links(links.__setitem__)
        if any(isinstance(link, h5py.ExternalLink) for link in links.values()):
            raise ModelError("It links to other files.")
        kept = (name for name in links if not name.startswith("optimizer"))
        sets = [item for name in kept if isinstance(item := file[name], h5py.Dataset)]
        if any(item.external or item.is_virtual for item in sets):
            raise ModelError("It links to other files.")
        sets = [item for item in sets if item.dtype.kind == "f"]
        if sum(item.size or 0 for item in sets) > most:
            raise TooLarge
        yield from (np.asarray(item[()]) for item in sets if item.size)


def _of_flax(path: Path, most: int) -> list[np.ndarray]:
    import msgpack

    arrays = []

    def keep(code: int, data: bytes) -> None:
        if code == FLAX_ARRAY:
            shape, dtype, values = msgpack.unpackb(data)
            arrays.append(np.frombuffer(values, dtype).reshape(shape))

    msgpack.unpackb(path.read_bytes(), ext_hook=keep, strict_map_key=False)
    return arrays


def _of_npz(path: Path, most: int) -> Iterator[np.ndarray]:
    with np.load(path, allow_pickle=False) as archive:
        if sum(entry.file_size for entry in archive.zip.infolist()) > 8 * most:
            raise TooLarge
        yield from archive.values()
