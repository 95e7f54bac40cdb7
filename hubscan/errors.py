"""The errors that hubscan raises. Each message names the cause and the remedy in one line."""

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
