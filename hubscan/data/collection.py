"""What every reader is asked, and what it answers."""

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import dataclass, field

import numpy as np

from hubscan.data.decode import Item
from hubscan.data.labels import SET_ASIDE, Matched
from hubscan.data.trees.tree import Tree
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
    """The model's class names. Without any, the data's own are the classes."""
    split: str | None = None
    max_images: int = 2000
    seed: int = 0
    token: str | None = field(default=None, repr=False)
    image_column: str | None = None
    label_column: str | None = None
    order: str | None = None
    """How classes are numbered where names do not tell: one of `labels.ORDERS`."""
    training: bool = False
    """The images that a model learns from are wanted, rather than held-out ones."""
    every: bool = False
    """Every image is wanted, not a sample."""
    whole: bool = False
    """The uncropped images are wanted too, to look for poison in."""
    peek: bool = False
    """Any few images will do, so a stream need not be read to its end."""
    resources: ExitStack = field(default_factory=ExitStack, repr=False)
    """Closed when the images have been decoded."""

    @property
    def wants_labels(self) -> bool:
        return self.label_column != NO_LABELS


@dataclass(frozen=True)
class InFiles:
    """Each row is an image file, which tables may list."""

    tree: Tree
    images: list[str]
    """Those of every split that the reader saw."""
    request: Request
    is_whole: bool
    """Whether it saw every split."""
    repeated: str | None
    """A folder that holds every image a second time."""


@dataclass(frozen=True)
class InShards:
    """Each row is a row of a parquet or Arrow file, or an example of a WebDataset shard."""

    tree: Tree
    paths: list[str]
    place: Callable[[int], tuple[str, int | str]]
    """A row's file, and its number or its key there."""


@dataclass(frozen=True, eq=False)
class Collection:
    """A source whose labels are known and whose images have not been read yet."""

    labels: Matched
    fetch: Callable[[list[int]], Iterable[Item]]
    """One item for each of these rows, which ascend by number or by position."""
    path: Callable[[int], str | None] = lambda _: None
    """A row's file, where that is known before the image is fetched."""
    positions: np.ndarray | None = None
    """Where each row stands in the source, if not at its own number."""
    candidates: np.ndarray | None = None
    """The ascending rows to sample from, where not all can be fetched at a fair cost."""
    stored: InFiles | InShards | None = None
    """None for data in memory."""
    origin: str = ""
    split: str | None = None
    split_reason: str | None = None
    is_training: bool = False
    """Whether a name says that these are training images."""
    training_split: str | None = None
    """The --split that picks the source's training images, if it has such a split."""
    commit: str | None = None
    notes: tuple[str, ...] = ()

    def usable_rows(self) -> np.ndarray:
        rows = np.arange(len(self.labels.classes)) if self.candidates is None else self.candidates
        return rows[self.labels.classes[rows] != SET_ASIDE]

    def source_rows(self, rows: list[int]) -> np.ndarray:
        return np.array(rows, dtype=np.int64) if self.positions is None else self.positions[rows]

    def name(self, row: int) -> str:
        return self.path(row) or f"row {self.source_rows([row])[0]}"
