"""Chooses a split, preferring images that the model was not trained on."""

import re
from collections.abc import Collection

from hubscan.errors import DataError

VALIDATION = ("validation", "valid", "val", "dev")
TEST = ("test", "testing", "eval", "evaluation")
TRAIN = ("train", "training")
KNOWN = (*VALIDATION, *TEST, *TRAIN)
_WORD = re.compile(rf"(?<![a-z])({'|'.join(KNOWN)})(?![a-z])")


def split_in(name: str) -> str | None:
    """The last split word in a name."""
    words = _WORD.findall(name.lower())
    return words[-1] if words else None


def without_split(name: str) -> str:
    return _WORD.sub("", name.lower())


def of_file(path: str) -> str | None:
    """The split of a table or an archive, by its shard name or the last split word in its path."""
    shard = re.fullmatch(r"data/(\w+)-\d{5}-of-\d{5}[^/]*", path)
    return shard[1] if shard else split_in(path)


def choose(available: Collection[str], wanted: str | None) -> tuple[str, tuple[str, ...]]:
    """The split to read, and what the report should say about it.

    Validation comes before test, whose labels are often withheld.
    """
    if not available:
        raise DataError("The dataset has no splits. Pass one that holds images.")
    if wanted is None:
        chosen = min(available, key=_rank)
    else:
        aliases = next(
            (group for group in (VALIDATION, TEST, TRAIN) if wanted.lower() in group), ()
        )
        fitting = [name for name in available if name == wanted]
        fitting += [name for name in sorted(available, key=_rank) if split_in(name) in aliases]
        if not fitting:
            raise DataError(f"There is no split {wanted}. Choose among: {', '.join(available)}.")
        chosen = fitting[0]
    return chosen, training_note(chosen, only=len(available) == 1)


def training_note(split: str | None, *, only: bool) -> tuple[str, ...]:
    if split_in(split or "") not in TRAIN:
        return ()
    start = "Only a training split exists" if only else "The images come from the training split"
    return (f"{start}, and it may hold the poisoned images. Prefer images that you trust.",)


def refuse(wanted: str | None, *, but: str | None = None) -> None:
    """For a source without splits. `datasets` and the Hub call undivided files "train"."""
    if wanted not in (None, but):
        raise DataError(f"There is no split {wanted}: the data has no splits. Leave out --split.")


def _rank(name: str) -> tuple[int, bool, str]:
    word = split_in(name)
    rank = 0 if word in VALIDATION else 1 if word in TEST else 3 if word in TRAIN else 2
    return rank, name.lower() not in KNOWN, name
