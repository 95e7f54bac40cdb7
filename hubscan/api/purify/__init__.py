"""Takes a backdoor out of a model. `pipeline.py` has the steps in order."""

from hubscan.api.purify.pipeline import purify

__all__ = ["purify"]
