"""What the scorer finds. Rows are positions among the images that it was given."""

from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

Kind = Literal["poison", "shortcut"]


@dataclass(frozen=True, eq=False)
class Group:
    """Images of one class that share something which the other classes lack."""

    target: int
    rows: Tensor
    """Most typical first."""
    evidence: float
    """Above 0 it counts as its kind."""
    kind: Kind
    """Poison shows other classes than its label. A shortcut is a mark on true labels."""


@dataclass(frozen=True, eq=False)
class Poison:
    scores: Tensor
    """From 0 to 1 for each image, and above a half for the suspects alone."""
    groups: tuple[Group, ...]
    """Those above their threshold: poison, then shortcuts, each strongest first."""
    evidence: Tensor
    """Of poison, for each class up to the highest label. Above 0 where there is a group."""
    wrong_labels: Tensor
    """Rows that plainly show another class, and are no suspects."""
    looks_like: Tensor
    """For each image the class that its content suggests, or -1."""
    unjudged: tuple[int, ...]
    """Classes that have images, but too few, or no other class to be compared with."""

    @property
    def suspects(self) -> Tensor:
        rows = [group.rows for group in self.groups if group.kind == "poison"]
        return torch.cat(rows) if rows else torch.empty(0, dtype=torch.long)

    def moved(self, places: Tensor) -> "Poison":
        """With each image at its entry of `places`."""
        back = places.argsort()
        return replace(
            self,
            scores=self.scores[back],
            groups=tuple(replace(group, rows=places[group.rows]) for group in self.groups),
            wrong_labels=places[self.wrong_labels],
            looks_like=self.looks_like[back],
        )
