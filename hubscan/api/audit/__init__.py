"""Scans every classifier of an account or a folder tree. `pipeline.py` has the steps in order.

`audit` is imported on first use, since the Ray driver and the Action use this folder without torch.
"""

from typing import Any


def __getattr__(name: str) -> Any:
    if name != "audit":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from hubscan.api.audit.pipeline import audit

    return audit
