"""Reads a model's files into settings and tensors, without running anything in them."""
