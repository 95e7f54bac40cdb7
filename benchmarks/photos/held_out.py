"""Triggers for a blind test of the scanner. Whoever tunes the detector should not read on."""

from collections.abc import Callable

from benchmarks.zoo.attacks import Attack

KINDS: dict[str, Callable[[int], Attack]] = {}
