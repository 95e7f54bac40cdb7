"""Seeded choices of rows. They depend on the order within each class, not between classes."""

import heapq
from collections import defaultdict
from collections.abc import Hashable

import numpy as np


def balanced(classes: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Up to `count` positions, ascending, shared among the classes as evenly as they allow."""
    rank, _, jitter = _shuffled(classes, seed)
    return np.sort(np.argsort(rank + jitter)[:count])


def interleaved(classes: np.ndarray, seed: int) -> np.ndarray:
    """Every position, in an order that spreads each class evenly from start to end."""
    rank, size, jitter = _shuffled(classes, seed)
    return np.argsort((rank + jitter) / size)


class Reservoir:
    """A sample of a stream that stays balanced: the fullest class gives up its highest draw."""

    def __init__(self, capacity: int, seed: int) -> None:
        self._room, self._draws = capacity, generator(seed)
        self._rows: dict[Hashable, list[tuple[float, int]]] = defaultdict(list)
        self._by_size: dict[int, dict[Hashable, None]] = defaultdict(dict)
        self._largest = 0

    def offer(self, label: Hashable, row: int) -> int | None:
        """The row that leaves to make room, which may be the new one."""
        heapq.heappush(self._rows[label], (-self._draws.random(), row))
        self._resized(label, 1)
        if self._room:
            self._room -= 1
            return None
        fullest = self._by_size[self._largest]
        leaving = label if label in fullest else next(reversed(fullest))
        dropped = heapq.heappop(self._rows[leaving])[1]
        self._resized(leaving, -1)
        return dropped

    def _resized(self, label: Hashable, change: int) -> None:
        size = len(self._rows[label])
        self._by_size[size - change].pop(label, None)
        self._by_size[size][label] = None
        if size > self._largest or not self._by_size[self._largest]:
            self._largest = size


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
