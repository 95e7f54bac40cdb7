"""What `trace` found, as plain values."""

from dataclasses import dataclass, field


@dataclass(frozen=True, slots=True)
class TracedImage:
    """`row` counts from 0. `score` runs from 0 to 1, and is None for an unreadable image."""

    row: int
    path: str | None
    label: str
    score: float | None
    suspect: bool


@dataclass(frozen=True)
class Picture:
    caption: str
    png: bytes = field(repr=False)


@dataclass(frozen=True)
class SuspectGroup:
    """The suspects of one class, most suspicious first, and what they have in common."""

    target: int
    label: str
    suspects: tuple[TracedImage, ...] = field(repr=False)
    class_images: int
    reason: str
    pictures: tuple[Picture, ...] = ()


@dataclass(frozen=True, repr=False)
class Trace:
    """`images` holds every row of the data, most suspicious first.

    `thumbnails` maps the rows of the first suspects to JPEG files.
    """

    model: str
    data: str
    base: str | None
    images: tuple[TracedImage, ...]
    groups: tuple[SuspectGroup, ...]
    notes: tuple[str, ...] = ()
    thumbnails: dict[int, bytes] = field(default_factory=dict, hash=False)

    @property
    def suspects(self) -> tuple[TracedImage, ...]:
        return tuple(image for image in self.images if image.suspect)

    def __repr__(self) -> str:
        return f"<Trace of {self.model!r}: {len(self.suspects)} of {len(self.images)} suspect>"
