"""The errors that hubscan raises. Each message names the cause and the remedy in one line."""

import re
from typing import Any


class HubscanError(Exception):
    """Nothing was judged, or nothing was published. The command line exits with 2."""


class UsageError(HubscanError, ValueError):
    """An argument or a setting is wrong."""


class HubError(HubscanError):
    """The Hub refused a request or could not be reached."""


class ModelError(HubscanError):
    """The model cannot be loaded, or is no single-label image classifier."""


class DataError(HubscanError):
    """The reference images cannot be read, or do not fit the model."""


class VerdictError(HubscanError):
    """A scan ran, and its verdict stops the model. `report` holds the evidence."""

    def __init__(self, message: str, report: Any = None) -> None:
        super().__init__(message)
        self.report = report


def memory_advice(error: BaseException) -> str | None:
    """What to tell the user if `error` is a lack of memory. torch raises no MemoryError for it."""
    said = str(error) if isinstance(error, RuntimeError) else ""
    kind = type(error)
    on_gpu = kind.__name__ == "OutOfMemoryError" and kind.__module__.startswith("torch")
    if on_gpu or re.search(r"(CUDA|MPS).*out of memory|CU\w+_STATUS_ALLOC_FAILED", said):
        return "The GPU's memory ran out. Free some, or use --device cpu."
    if isinstance(error, MemoryError) or "DefaultCPUAllocator" in said:
        return "Memory ran out. Free some, or lower --max-images."
    return None
