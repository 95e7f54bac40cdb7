"""A gate between the transformers Trainer and the Hub."""

from hubscan.api.trainer.callback import ScanCallback

__all__ = ["ScanCallback"]
