"""What every reader is asked, and what it answers."""

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import dataclass, field

import numpy as np

from hubscan.data.decode import Item
from hubscan.data.labels import Matched
from hubscan.errors import DataError

NO_LABELS = "none"
"""As the label column, this asks for the images alone."""
MAX_ROWS = 20_000_000


def check_rows(name: str, rows: int) -> None:
    """Every row's label is held in memory, and a small parquet file can declare billions."""
    if rows > MAX_ROWS:
        raise DataError(
            f"{name} brings the data to {rows:,} rows; the limit is {MAX_ROWS:,}. "
            "Pass a part of it."
        )


@dataclass(frozen=True)
class Request:
    classes: tuple[str, ...]
    """The model's class names."""
    split: str | None = None
    max_images: int = 2000
    seed: int = 0
    token: str | None = field(default=None, repr=False)
    image_column: str | None = None
    label_column: str | None = None
    peek: bool = False
    """Any few images will do, so a stream need not be read to its end."""
    resources: ExitStack = field(default_factory=ExitStack, repr=False)
    """Closed when the images have been decoded."""

    @property
    def wants_labels(self) -> bool:
        return self.label_column != NO_LABELS


@dataclass(frozen=True, eq=False)
class Collection:
    """A source whose labels are known and whose images have not been read yet."""

    labels: Matched
    fetch: Callable[[list[int]], Iterable[Item]]
    """One item for each of these ascending rows."""
    name: Callable[[int], str] = "row {}".format
    candidates: np.ndarray | None = None
    """The ascending rows to sample from, where not all can be fetched at a fair cost."""
    origin: str | None = None
    split: str | None = None
    commit: str | None = None
    notes: tuple[str, ...] = ()
