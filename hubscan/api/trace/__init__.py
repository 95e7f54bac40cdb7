"""Finds the images that planted a backdoor. `pipeline.py` has the steps in order."""

from hubscan.api.trace.pipeline import trace

__all__ = ["trace"]
