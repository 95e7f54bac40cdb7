"""Finds poisoned images in a labelled set, with forward passes only and no trigger families.

Wrong labels share nothing but their label. Poison also shares its trigger.
"""

from hubscan.detect.poison.find import judge
from hubscan.detect.poison.found import Group, Poison
from hubscan.detect.poison.in_model import completed

__all__ = ["Group", "Poison", "completed", "judge"]
