"""Reads what torch.save wrote, with `weights_only`, whatever else lies beside the tensors.

Each class that torch does not know gets a stand-in that keeps its arguments and does nothing. So
metrics, settings and whole modules can be read without importing or calling any of their code.
"""

import pickle
import sys
import warnings
import zipfile
from _compat_pickle import IMPORT_MAPPING
from collections import OrderedDict
from io import BytesIO
from typing import Any

import numpy as np
import torch

from hubscan.errors import ModelError

MAX_UNPACKED_RATIO = 20
# The rest of the standard library is no data, and a checkpoint that names it means to run it.
DATA_MODULES = {"argparse", "collections", "copyreg", "datetime", "decimal", "fractions"}
DATA_MODULES |= {"functools", "pathlib", "typing", "uuid", "__main__"}
DATA_TYPES = {"bool", "dict", "float", "frozenset", "int", "list", "object", "range", "str"}
DATA_TYPES |= {"bytes", "slice", "tuple", "SimpleNamespace"}
REBUILDERS = {"_reconstruct", "_reconstructor", "scalar", "dtype", "partial", "defaultdict"}
REBUILDERS |= {"date", "datetime", "timedelta", "timezone", "deque", *DATA_TYPES}
# The format from before torch 1.6 cannot be asked what it names.
USUAL = ["argparse.Namespace", "numpy.dtype", "numpy.ndarray"] + [
    f"numpy.{core}.multiarray.{name}"
    for core in ("core", "_core")
    for name in ("scalar", "_reconstruct")
]


class Inert(list):
    """What a call would have made. It holds the call's arguments and the object's state."""

    __hash__ = object.__hash__  # type: ignore[assignment]
    rebuilder = ""

    def __setstate__(self, state: Any) -> None:
        self.append(state)

    def array(self) -> torch.Tensor | None:
        """The values, if this stands for a NumPy array of floats."""
        match self.rebuilder, self[-1:]:
            case "_reconstruct", [(_, shape, Inert([str(kind), *_]), fortran, bytes(data))]:
                if kind in ("f2", "f4", "f8"):
                    values = np.frombuffer(data, kind).reshape(shape, order="F" if fortran else "C")
                    return torch.from_numpy(values.copy())
        return None


class _StandIn(type):
    def __call__(cls, *args: Any) -> Any:
        name = cls.__name__
        if not (name[:1].isupper() or name in REBUILDERS):
            raise pickle.UnpicklingError(f"{name} is a function")
        # torch lets a pickle set items only on its own kinds of dictionary.
        if not args or name in ("defaultdict", "_reconstructor"):
            return _record(cls, *args)
        made = Inert(args)
        made.rebuilder = name
        return made


def _record(cls: type, *args: Any) -> OrderedDict:
    return OrderedDict(enumerate(args))


def unpickle(data: bytes, file: str) -> tuple[Any, list[str]]:
    """The content, and the classes and functions in it that were not loaded."""
    zipped = zipfile.is_zipfile(BytesIO(data))
    if zipped:
        _check_archive(data, file)
    try:
        names = (
            torch.serialization.get_unsafe_globals_in_checkpoint(BytesIO(data)) if zipped else USUAL
        )
        if not all(map(_may_be_data, names)):
            raise pickle.UnpicklingError("code of the standard library")
        allowed: list[Any] = [Inert]
        allowed += [(_StandIn(n.rpartition(".")[2], (), {"__new__": _record}), n) for n in names]
        with (
            torch.serialization.safe_globals(allowed),
            warnings.catch_warnings(action="ignore"),
        ):
            content = torch.load(BytesIO(data), map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise ModelError(
            f"{file} is damaged, was not written by torch.save, or holds Python objects whose "
            "loading could run code. Save the weights as safetensors."
        ) from error
    plain = {"builtins", "numpy", *DATA_MODULES} - {"__main__"}
    return content, sorted(name for name in names if name.partition(".")[0] not in plain)


def _may_be_data(name: str) -> bool:
    module, _, rest = name.partition(".")
    module = IMPORT_MAPPING.get(module, module)  # torch.save writes the names of Python 2
    if module in ("builtins", "types"):
        return rest in DATA_TYPES
    return module in DATA_MODULES or module not in sys.stdlib_module_names


def _check_archive(data: bytes, file: str) -> None:
    with zipfile.ZipFile(BytesIO(data)) as archive:
        entries = archive.infolist()
    if sum(entry.file_size for entry in entries) > MAX_UNPACKED_RATIO * len(data):
        raise ModelError(
            f"{file} unpacks to more than the limit of {MAX_UNPACKED_RATIO} times its "
            "size. Save the weights as safetensors."
        )
    if any(entry.filename.endswith("/constants.pkl") for entry in entries):
        raise ModelError(
            f"{file} is TorchScript, which is a program and is never run. "
            "Save the model's state_dict."
        )
