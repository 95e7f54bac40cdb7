"""Solves each class's programme on a growing set of rivals, until no other rival is ahead."""

from collections.abc import Iterator, Sequence

import numpy as np

from hubscan.detect.latent import least_distance
from hubscan.detect.latent.margins import Margins

BLOCK = 128
ADDED = 24


def solve(
    weight: np.ndarray, margins: Margins, classes: Sequence[int], slack: float
) -> Iterator[np.ndarray | None]:
    """The shift of each class in turn. A rival counts as ahead by more than `slack` only.

    A block of classes shares one matrix product a round, so no classes x classes table is needed.
    """
    for start in range(0, len(classes), BLOCK):
        block = [_Programme(weight, margins, k, slack) for k in classes[start : start + BLOCK]]
        unfinished, lifts = block, np.zeros((len(block), len(weight)))
        while unfinished := [p for p, lift in zip(unfinished, lifts, strict=True) if p.grow(lift)]:
            lifts = np.stack([programme.shift for programme in unfinished]) @ weight.T
        yield from (programme.shift if programme.feasible else None for programme in block)


class _Programme:
    """Rivals are never removed from the set, so the rounds cannot cycle."""

    def __init__(self, weight: np.ndarray, margins: Margins, target: int, slack: float) -> None:
        self.weight, self.margins, self.target, self.slack = weight, margins, target, slack
        self.shift = np.zeros(weight.shape[1])
        self.feasible = True
        self.rivals = np.empty(0, dtype=np.intp)
        self.needs = np.empty(0)
        self.binding = np.empty(0, dtype=bool)
        self.bounds = margins.upper(target)
        """At least the margin of each rival outside the set; minus infinity for the others."""
        self.bounds[target] = -np.inf

    def grow(self, lift: np.ndarray) -> bool:
        """`lift` is what the shift adds to each logit. True if there is a new shift to check."""
        ahead = self._ahead(lift - lift[self.target])
        if not len(ahead):
            return False
        self.rivals = np.concatenate([self.rivals, ahead])
        self.needs = np.concatenate([self.needs, self.bounds[ahead]])
        self.binding = np.concatenate([self.binding, np.ones(len(ahead), dtype=bool)])
        self.bounds[ahead] = -np.inf
        normals = self.weight[self.target] - self.weight[self.rivals]
        shift = least_distance.by_active_set(normals, self.needs, self.binding)
        if shift is None:
            self.feasible = False
        else:
            self.shift = shift
        return self.feasible

    def _ahead(self, gain: np.ndarray) -> np.ndarray:
        """The rivals that lead by most. Their bounds are exact afterwards."""
        most = max(ADDED, len(self.rivals) // 2)
        found = np.empty(0, dtype=np.intp)
        leads = self.bounds + gain
        suspects = np.flatnonzero(leads > self.slack)
        suspects = suspects[np.argsort(-leads[suspects])]
        for start in range(0, len(suspects), most):
            batch = suspects[start : start + most]
            self.bounds[batch] = self.margins.exact(self.target, batch)
            found = np.concatenate([found, batch[self.bounds[batch] + gain[batch] > self.slack]])
            if 2 * len(found) >= most:
                break
        return found
