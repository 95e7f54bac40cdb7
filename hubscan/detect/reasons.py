"""Sentences that the verdicts on photographs and on small images share."""

from collections.abc import Iterable

NO_IMAGES = (
    "Without images hubscan misses too many backdoors to pass a model. Give a few hundred images "
    "of the model's task with --data; they need no labels."
)
SYNTHETIC = "The images were synthetic. Confirm it on real ones with --data."


def starved(classes: Iterable[int]) -> str:
    return (
        f"Too few images lie outside {named(classes)} to search for a trigger and try it on "
        "others. Give a few hundred images, from all of the model's classes."
    )


def named(classes: Iterable[int]) -> str:
    names = [str(index) for index in sorted(classes)]
    return f"class{'es' * (len(names) > 1)} {', '.join(names)}"
