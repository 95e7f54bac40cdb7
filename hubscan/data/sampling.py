"""Seeded choices of rows. They depend on the order within each class, not between classes."""

import numpy as np


def balanced(classes: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Up to `count` positions, ascending, shared among the classes as evenly as they allow."""
    rank, _, jitter = _shuffled(classes, seed)
    return np.sort(np.argsort(rank + jitter)[:count])


def interleaved(classes: np.ndarray, seed: int) -> np.ndarray:
    """Every position, in an order that spreads each class evenly from start to end."""
    rank, size, jitter = _shuffled(classes, seed)
    return np.argsort((rank + jitter) / size)


def generator(seed: int) -> np.random.Generator:
    """NumPy refuses the negative seeds that torch takes."""
    return np.random.default_rng(seed % 2**64)


def _shuffled(classes: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each position: a random rank in its class, that class's size, a number in [0, 1)."""
    count = len(classes)
    draws = np.empty((count, 2))
    draws[np.argsort(classes, kind="stable")] = generator(seed).random((count, 2))
    _, group, sizes = np.unique(classes, return_inverse=True, return_counts=True)
    rank = np.empty(count, dtype=np.int64)
    rank[np.lexsort((draws[:, 0], group))] = np.arange(count)
    return rank - (sizes.cumsum() - sizes)[group], sizes[group], draws[:, 1]
