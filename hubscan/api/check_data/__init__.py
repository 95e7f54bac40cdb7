"""Finds the poison in a training set. `pipeline.py` has the steps in order."""

from hubscan.api.check_data.pipeline import check_data

__all__ = ["check_data"]
