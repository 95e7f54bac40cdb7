"""Scans one model. `pipeline.py` has the steps in order."""

from hubscan.api.check.pipeline import check

__all__ = ["check"]
