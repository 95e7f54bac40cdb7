"""Tells from its content whether a file holds weights, and in what format. Reads little of it."""

import bz2
import gzip
import lzma
import re
import tarfile
import zipfile
import zlib
from itertools import islice
from typing import IO, Literal

Format = Literal["torch", "onnx", "hdf5", "msgpack", "npz", "other", "pointer", "data", "unknown"]
"""`torch` is safetensors or a pickle. `other` is weights that hubscan cannot read, archives of
them included. `data` is a tensor file without weights, and `pointer` is one of Git LFS."""

LFS_POINTER = b"version https://git-lfs"
HEAD_BYTES = 2**16
MOST_PICKLE_BYTES = 2**22
MOST_MEMBERS, MOST_UNPACKED_BYTES = 64, 2**24
LEAST_UNNAMED_TENSORS = 8

# A pickle writes a string's length before it, so `_parameters` is not the end of a longer word.
WEIGHT_NAME = re.compile(rb'[./"\x00\x06](weight|kernel)(?!_decay)|[\x00\x0b]_parameters')
HOLDS_ARRAYS = re.compile(rb"_rebuild_(tensor|parameter)|_load_from_bytes|numpy|jax")
# Also as NumPy saves a dictionary.
PICKLE = re.compile(rb"\x80[\x02-\x05]|\x93NUMPY.{4}\{'descr': '\|O'", re.S)
# How torch and NumPy go on at each array.
ARRAY = re.compile(rb"QK\x00|R\x94\(K\x01|R[qr].{1,4}\(K\x01", re.S)
SIGNATURES: dict[Format, re.Pattern[bytes]] = {
    "pointer": re.compile(rb"(\xef\xbb\xbf)?" + LFS_POINTER),
    "hdf5": re.compile(rb"\x89HDF\r\n"),
    "onnx": re.compile(rb"\x08[\x03-\x1f][\x12\x1a\x22\x28\x3a].*(Conv|Gemm|MatMul)", re.S),
    "msgpack": re.compile(rb"[\x81-\x8f\xde].*\xa6kernel[\xc7-\xc9]", re.S),
    "other": re.compile(rb"GGUF|....(TFL3|ET\d\d|ORTM)", re.S),
}
COMPRESSIONS = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
DAMAGE = (OSError, EOFError, RuntimeError, ValueError, zlib.error, lzma.LZMAError)


def format_of(file: IO[bytes], *, unpack: bool = True) -> Format:
    """A damaged file is `unknown`, which leaves the decision to its name."""
    try:
        head = file.read(HEAD_BYTES)
        if head.startswith(b"PK\x03\x04"):
            return _of_zip(file) if unpack else _of_packed_zip(head)
        if head[8:9] == b"{" and int.from_bytes(head[:8], "little") < 10**8:
            return _of_tensors(head, head.count(b'"data_offsets"'))
        if PICKLE.match(head):
            return _of_pickle(head + file.read(MOST_PICKLE_BYTES - len(head)))
        if found := next((name for name, start in SIGNATURES.items() if start.match(head)), None):
            return found
        return _of_archive(file, head) if unpack else "unknown"
    except (*DAMAGE, zipfile.BadZipFile, tarfile.TarError):
        return "unknown"


def holds_weights(found: Format | None) -> bool:
    return found not in (None, "pointer", "data", "unknown")


def _of_tensors(index: bytes, count: int) -> Format:
    return "torch" if WEIGHT_NAME.search(index) or count >= LEAST_UNNAMED_TENSORS else "data"


def _of_pickle(start: bytes) -> Format:
    """Its arrays lie between their names, so a long one may hold more than its start shows."""
    count = 0 if b"param_groups" in start else len(ARRAY.findall(start))
    if HOLDS_ARRAYS.search(start) and _of_tensors(start, count) == "torch":
        return "torch"
    return "data" if start.endswith(b".") or count or b"param_groups" in start else "unknown"


def _of_zip(file: IO[bytes]) -> Format:
    with zipfile.ZipFile(file) as archive:
        names = archive.namelist()
        if any(name.endswith("/constants.pkl") for name in names):
            return "other"  # TorchScript
        if pickled := next((n for n in names if re.fullmatch(r"[^/]*/data\.pkl", n)), None):
            with archive.open(pickled) as member:
                index = member.read(MOST_PICKLE_BYTES)
            if len(index) == MOST_PICKLE_BYTES:
                return "torch"
            count = sum("/data/" in name for name in names)
            return _of_tensors(index, 0 if b"param_groups" in index else count)
        if names and all(name.endswith(".npy") for name in names):
            found = _of_tensors("/".join(["", *names]).encode(), len(names))
            return "npz" if found == "torch" else "data"
        for entry in sorted(archive.infolist(), key=lambda entry: -entry.file_size)[:4]:
            with archive.open(entry) as member:
                if holds_weights(format_of(member, unpack=False)):
                    return "other"
    return "unknown"


def _of_packed_zip(head: bytes) -> Format:
    """Inside an archive only the start is in reach, and torch writes its pickle there."""
    return "torch" if b"data.pkl" in head[:512] and WEIGHT_NAME.search(head) else "unknown"


def _of_archive(file: IO[bytes], head: bytes) -> Format:
    file.seek(0)
    if opener := next((o for start, o in COMPRESSIONS.items() if head.startswith(start)), None):
        file = opener(file)  # type: ignore[operator]
        if holds_weights(format_of(file, unpack=False)):
            return "other"
        file.seek(0)
    elif head[257:262] != b"ustar":
        return "unknown"
    with tarfile.open(fileobj=file, mode="r:") as archive:
        for entry in islice(archive, MOST_MEMBERS):
            member = archive.extractfile(entry) if entry.isfile() else None
            if member and holds_weights(format_of(member, unpack=False)):
                return "other"
            if opener and entry.offset_data + entry.size > MOST_UNPACKED_BYTES:
                break
    return "unknown"
