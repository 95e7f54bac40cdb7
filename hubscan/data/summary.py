"""What a report says about the reference images. Nothing here needs torch."""

from dataclasses import dataclass

# A verdict takes this many.
ENOUGH_IMAGES = 50
# What hubscan asks for. With fewer, a verdict on photographs errs more often.
USUAL_IMAGES = 144


@dataclass(frozen=True)
class DataSummary:
    origin: str
    """A Hub id, a path as it was given, or the kind of in-memory object."""
    split: str | None = None
    commit: str | None = None
    """The commit of a Hub dataset."""
    images: int = 0
    """Images in the reference set."""
    available: int = 0
    """Images that the sample was drawn from."""
    labelled: int = 0
    """Images in the reference set that have one of the model's classes."""
    classes_covered: int = 0
    classes_total: int = 0
    """The model's class count."""
    skipped: int = 0
    """Sampled images that could not be read."""
    set_aside: int = 0
    """Images left out because the model lacks their class."""
    notes: tuple[str, ...] = ()
    """Whole sentences on what was assumed or left out."""
    split_reason: str | None = None
    """Why this split was read."""
    label_source: str | None = None
    """Where the labels come from, and how they were matched to the model's classes."""
