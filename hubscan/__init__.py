"""Finds planted backdoors in image classifiers."""
