"""Measurements of hubscan. Not installed with the package."""
