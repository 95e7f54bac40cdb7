"""What `check_data` and `trace` found, as plain values."""

from dataclasses import dataclass, field
from typing import Literal


@dataclass(frozen=True, slots=True)
class TracedImage:
    """`row` counts from 0. `score` runs from 0 to 1, and is None for an image not judged."""

    row: int
    path: str | None
    label: str
    score: float | None
    suspect: bool
    looks_like: str | None = None
    """The class that its content suggests."""


@dataclass(frozen=True)
class Picture:
    caption: str
    png: bytes = field(repr=False)


@dataclass(frozen=True)
class SuspectGroup:
    """Images of one class, most typical first, that share what the other classes lack."""

    kind: Literal["poison", "shortcut"]
    target: int
    label: str
    suspects: tuple[TracedImage, ...] = field(repr=False)
    class_images: int
    evidence: float
    looks_like: tuple[tuple[str, int], ...]
    """Classes, and how many of the images suggest each."""
    others: tuple[TracedImage, ...] = field(repr=False)
    """A few of the rest of the class."""
    pictures: tuple[Picture, ...] = field(repr=False)


@dataclass(frozen=True, repr=False)
class TraceRecord:
    """`images` holds every row of the data, most suspicious first. `groups` are the poison."""

    data: str
    base: str
    """The backbone that read the images."""
    images: tuple[TracedImage, ...]
    groups: tuple[SuspectGroup, ...]
    shortcuts: tuple[SuspectGroup, ...]
    wrong_labels: tuple[TracedImage, ...]
    reasons: tuple[str, ...]
    """Why some images were not judged."""
    notes: tuple[str, ...]
    thumbnails: dict[int, bytes] = field(hash=False)
    """JPEG files of the images that the page shows, by row."""
    model: str | None = None
    clean_copy: str | None = None

    @property
    def verdict(self) -> Literal["pass", "flagged", "inconclusive"]:
        return "flagged" if self.groups else "inconclusive" if self.reasons else "pass"

    @property
    def suspects(self) -> tuple[TracedImage, ...]:
        return tuple(image for image in self.images if image.suspect)

    @property
    def keep(self) -> list[int]:
        """The rows of all but the suspects, for `Dataset.select` or `Subset`."""
        return sorted(image.row for image in self.images if not image.suspect)

    def __repr__(self) -> str:
        counts = f"{len(self.suspects)} of {len(self.images)} images suspect"
        return f"<Trace of {self.data!r}: {self.verdict}, {counts}>"
