"""Poisoned and honest training sets, which cost no training, and the scorer on them."""
