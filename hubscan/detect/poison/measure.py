"""The same measures for every candidate, and the odds that fitted weights make of them."""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from hubscan import progress
from hubscan.detect.poison.content import Content
from hubscan.detect.poison.search import LEAST_MEMBERS, Candidate, Search

WEIGHTS_FILE = Path(__file__).with_name("weights.json")
WEIGHTS: dict[str, dict[str, float]] = json.loads(WEIGHTS_FILE.read_bytes())
STRONGER, MANY = 1.5, 40


@dataclass(frozen=True, eq=False)
class Measured:
    """`target` is None for a group across the classes. Odds are logarithms."""

    target: int | None
    rows: Tensor
    looks_like: Tensor
    measures: dict[str, float]

    @property
    def mark(self) -> float:
        """That what they share was put there, and is no natural likeness."""
        return self._odds("mark")

    @property
    def poison(self) -> float:
        """That it was put there, and that they show other classes."""
        poison = self._odds("poison")
        return poison if self.relabelled > 0 else min(poison, self.relabelled)

    @property
    def relabelled(self) -> float:
        """That they show other classes."""
        return self._odds("relabelled")

    def _odds(self, question: str) -> float:
        values = self.measures | {"constant": 1.0}
        return sum(weight * values[name] for name, weight in WEIGHTS[question].items())


def measured(search: Search, classes: Tensor) -> Iterator[Measured]:
    """The candidates of the masked classes, and of their misfits together."""
    content = search.content
    with progress.task("Comparing the classes", int(classes.sum())) as advance:
        for target in classes.nonzero()[:, 0].tolist():
            yield from _in_class(search, target)
            advance(1)
    # One trigger can send each class to another, and is then the mark of none.
    misfits = ((content.margin <= 0) & classes[content.labels]).nonzero()[:, 0]
    for found in search.candidates(misfits) if len(misfits) > LEAST_MEMBERS else ():
        is_spread = content.labels[found.rows].bincount().max() < 0.75 * len(found.rows)
        if is_spread and 3 * len(found.outside) < len(found.rows):
            outside = found.outside[classes[content.labels[found.outside]]]
            whole = found._replace(rows=torch.cat([found.rows, outside]))
            yield _measure(None, whole, misfits[:0], len(content.labels), content)


def _in_class(search: Search, target: int) -> Iterator[Measured]:
    """Beside a strong mark the honest images stand out too, so each is measured without it."""
    own = (search.content.labels == target).nonzero()[:, 0]
    for found in (every := search.candidates(own)):
        stronger = [other.rows for other in every if other.apart > STRONGER * found.apart]
        without = torch.cat([own[:0], *stronger]).unique()
        kept, left = ~torch.isin(found.rows, without), len(own) - len(without)
        if LEAST_MEMBERS <= kept.sum() <= left - LEAST_MEMBERS:
            rest = Candidate(found.rows[kept], found.scores[kept], found.outside)
            yield _measure(target, rest, without, left, search.content)


def depletion(target: int | None, members: int, among: int, counts: Tensor) -> float:
    """The log of how far taking the group out would shrink its class below the usual size.

    Poison swells a class. The bulk of an honest one only seems foreign beside a few odd images.
    """
    if target is None:
        return 0.0
    usual = float(counts[torch.arange(len(counts)) != target].median())
    return max(0.0, math.log(min(among, usual) / (among - members)))


def _measure(
    target: int | None, found: Candidate, without: Tensor, among: int, content: Content
) -> Measured:
    shown, looks_like = content.shown(found.rows, without)
    own = {
        "apart": math.log(found.apart),
        "members": math.log(min(len(found.rows), MANY)),
        "share": len(found.rows) / among,
        "depletion": depletion(target, len(found.rows), among, content.counts),
    }
    return Measured(target, found.rows, looks_like, shown._asdict() | own)
