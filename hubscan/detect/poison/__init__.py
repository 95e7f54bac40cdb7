"""Finds poisoned images in a labelled set, with forward passes only and no trigger families.

Wrong labels share nothing but their label. Poison also shares its trigger.
"""

from hubscan.detect.poison.find import find_poison, judge
from hubscan.detect.poison.found import Group, Poison

__all__ = ["Group", "Poison", "find_poison", "judge"]
