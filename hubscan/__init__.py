"""Finds planted backdoors in image classifiers.

Names are imported on first use, so that importing the package does not import torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hubscan.errors import DataError, HubError, HubscanError, ModelError, UsageError, VerdictError
from hubscan.version import __version__

if TYPE_CHECKING:
    from hubscan.api.audit.pipeline import audit
    from hubscan.api.card import write_card
    from hubscan.api.check import check
    from hubscan.api.check_data import check_data
    from hubscan.api.purify import purify
    from hubscan.api.trace import trace
    from hubscan.api.trainer import ScanCallback
    from hubscan.detect.latent.shifts import minimal_shifts
    from hubscan.report.report import Report

__all__ = [
    "DataError",
    "HubError",
    "HubscanError",
    "ModelError",
    "Report",
    "ScanCallback",
    "UsageError",
    "VerdictError",
    "__version__",
    "audit",
    "check",
    "check_data",
    "minimal_shifts",
    "purify",
    "trace",
    "write_card",
]

_HOMES = {
    "Report": "hubscan.report.report",
    "ScanCallback": "hubscan.api.trainer",
    "audit": "hubscan.api.audit.pipeline",
    "check": "hubscan.api.check",
    "check_data": "hubscan.api.check_data",
    "minimal_shifts": "hubscan.detect.latent.shifts",
    "purify": "hubscan.api.purify",
    "trace": "hubscan.api.trace",
    "write_card": "hubscan.api.card",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'hubscan' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
