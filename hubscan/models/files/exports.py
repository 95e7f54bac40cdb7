"""Reads the float tensors of exports to other frameworks, each with its format's own library."""

import posixpath
from collections.abc import Iterator
from io import BytesIO
from typing import Any

import numpy as np

from hubscan.errors import ModelError
from hubscan.hub.formats import Format
from hubscan.hub.model_source import ModelSource
from hubscan.hub.weights import Files
from hubscan.models.failures import explained
from hubscan.models.files.config import read_file

FLAX_ARRAY = 1


class TooLarge(ModelError):
    def __init__(self) -> None:
        super().__init__("It holds far more values than the scanned model.")


def read_export(source: ModelSource, files: Files, kind: Format, most: int) -> Iterator[np.ndarray]:
    """`files` are shards, or a graph and its external data. `most` bounds the values in a file."""
    with explained(f"It cannot be read as {kind}", "Export the model again."):
        if sum((source.folder / name).stat().st_size for name in files) > 8 * most + 2**24:
            raise TooLarge
        if kind == "onnx":
            from onnx.numpy_helper import to_array

            arrays: Iterator[np.ndarray] = map(to_array, _tensors(read_onnx(source, files)))
        else:
            read = {"hdf5": _of_hdf5, "msgpack": _of_flax, "npz": _of_npz}[kind]
            shards = (read_file(source, name) for name in files if not name.endswith(".json"))
            arrays = (array for content in shards for array in read(content, most))
        yield from (array for array in arrays if "float" in array.dtype.name)


def read_onnx(source: ModelSource, files: Files) -> Any:
    """With its external data. onnx's own loader refuses links, which the Hub's cache is made of."""
    import onnx

    contents = {name: read_file(source, name) for name in files}
    model = onnx.load_model_from_string(contents[files[0]])
    room = sum(map(len, contents.values()))
    for tensor in _tensors(model):
        if tensor.data_location == onnx.TensorProto.EXTERNAL:
            place = {entry.key: entry.value for entry in tensor.external_data}
            name = posixpath.join(posixpath.dirname(files[0]), place["location"])
            if (name := posixpath.normpath(name)) not in files:
                raise ModelError(f"Its data in {name[:200]!r} is not beside it under its name.")
            start, length = int(place.get("offset", 0)), int(place.get("length", room))
            tensor.raw_data = data = contents[name][start : start + length]
            tensor.data_location = onnx.TensorProto.DEFAULT
            if (room := room - len(data)) < 0:  # many tensors can name the same bytes
                raise TooLarge
    return model


def _tensors(message: Any) -> Iterator[Any]:
    """Initialisers and constants, also those of subgraphs and functions."""
    for field, value in message.ListFields():
        if field.message_type is not None:
            for item in [value] if hasattr(value, "ListFields") else value:
                yield from [item] if field.message_type.name == "TensorProto" else _tensors(item)


def _of_hdf5(content: bytes, most: int) -> Iterator[np.ndarray]:
    import h5py

    with h5py.File(BytesIO(content), "r") as file:
        if "model_config" in file.attrs:
            raise ModelError("It holds a Keras graph, which hubscan cannot compare.")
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


def _of_flax(content: bytes, most: int) -> list[np.ndarray]:
    import msgpack

    arrays = []

    def keep(code: int, data: bytes) -> None:
        if code == FLAX_ARRAY:
            shape, dtype, values = msgpack.unpackb(data)
            arrays.append(np.frombuffer(values, dtype).reshape(shape))

    msgpack.unpackb(content, ext_hook=keep, strict_map_key=False)
    return arrays


def _of_npz(content: bytes, most: int) -> Iterator[np.ndarray]:
    with np.load(BytesIO(content), allow_pickle=False) as archive:
        if sum(entry.file_size for entry in archive.zip.infolist()) > 8 * most:
            raise TooLarge
        yield from archive.values()
