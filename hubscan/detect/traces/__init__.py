"""Traces of the training images in a model: its BatchNorm statistics, and its weight change."""
