"""Sentences that several verdicts share.

They name a class by its index, and the report adds its label.
"""

from collections.abc import Iterable

from hubscan.data.summary import USUAL_IMAGES

ASK_FOR_IMAGES = (
    f"Give {USUAL_IMAGES} or more images of the model's task, from all its classes, with --data."
)
MOST_NAMED = 5


def starved(classes: Iterable[int]) -> str:
    return (
        f"Too few images lie outside {named(classes)} to search for a trigger and try it on "
        f"others. {ASK_FOR_IMAGES}"
    )


def named(classes: Iterable[int]) -> str:
    indices = sorted(classes)
    more = f" and {len(indices) - MOST_NAMED:,} more" if indices[MOST_NAMED:] else ""
    return ", ".join(f"class {index}" for index in indices[:MOST_NAMED]) + more
