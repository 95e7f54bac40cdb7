"""Tells splits by their names, and chooses one that has enough labelled, held-out images."""

import re
from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import replace
from enum import IntEnum
from shlex import quote

import numpy as np

from hubscan.data.collection import Collection, Request
from hubscan.data.summary import ENOUGH_IMAGES
from hubscan.errors import DataError
from hubscan.hub.client import Unavailable
from hubscan.models.failures import listed

ENOUGH_CLASSES = 3
"""Less than this gives no pass, so another split is tried."""
OTHER = "other"
"""Holds the images that lie in no split."""


class Role(IntEnum):
    """In order of preference. Validation comes before test, whose labels are often withheld."""

    VALIDATION = 0
    TEST = 1
    UNKNOWN = 2
    TRAINING = 3


_ROLES = (
    dict.fromkeys(("validation", "validate", "valid", "val", "dev"), Role.VALIDATION)
    | dict.fromkeys(("test", "tests", "testing", "tst", "eval", "evaluation"), Role.TEST)
    | dict.fromkeys(("holdout", "heldout"), Role.TEST)
    | dict.fromkeys(("train", "training", "trn", "trainval"), Role.TRAINING)
)
_FILLER = "data|sets?|datasets?|split|images?|imgs?|photos|pics|files|folder|dir|samples"
_WORD = re.compile(f"(?:{_FILLER})?({'|'.join(_ROLES)})(?:{_FILLER})?")


def words(name: str) -> list[str]:
    """`TestSet_2` has the words test and set."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def words_in(name: str) -> list[str]:
    return [match[1] for word in words(name) if (match := _WORD.fullmatch(word))]


def split_in(name: str) -> str | None:
    """The last split word in a name. Where one says training, as in `train_val`, that one."""
    found = reversed(words_in(name))
    return max(found, key=lambda word: _ROLES[word] == Role.TRAINING, default=None)


def role_of(name: str) -> Role:
    return _ROLES.get(split_in(name) or "", Role.UNKNOWN)


def remainder(name: str) -> tuple[str, ...]:
    """What a name says beyond its split: nothing for `test_set2`, "tube" for `test tube`."""
    return tuple(w for w in words(name) if not (_WORD.fullmatch(w) or re.fullmatch(_FILLER, w)))


def is_plain(name: str) -> bool:
    """Whether a name tells a split and nothing else."""
    return split_in(name) is not None and not remainder(name)


def of_file(path: str) -> str | None:
    """The split of a table or an archive, by its shard name or the innermost word in its path."""
    shard = re.fullmatch(r"data/(\w+)-\d{5}-of-\d{5}[^/]*", path)
    return shard[1] if shard else next(filter(None, map(split_in, path.split("/")[::-1])), None)


def is_held_out(path: str) -> bool:
    return role_of(of_file(path) or "") < Role.UNKNOWN


def choose(
    available: Iterable[str],
    request: Request,
    read: Callable[[str], Collection],
    *,
    size: Callable[[str], int],
    last: Container[str] = (),
) -> Collection:
    """Reads splits in order of preference, until one has enough images, labels and classes.

    Those in `last` come after training unless their names tell their roles, such as a folder of
    one icon a class. `size`, in any unit, spares reading one that is too small.
    """
    names = sorted(available, key=lambda name: _rank(name, name in last))
    training = [name for name in names if role_of(name) == Role.TRAINING]
    if request.training:  # where no name tells, the largest split is the one to learn from
        names.sort(key=lambda name: (name not in training, -size(name) * (not training)))
    if not names:
        raise DataError("The dataset has no splits. Pass one that holds images.")
    first = names[0] if request.split is None else _asked_for(request.split, names)
    tried = {first: read(first)}
    if request.split is None and not request.training:
        for name in names[1:]:
            if any(not any(_faults(found, request)) for found in tried.values()):
                break
            if _no_better(tried[first], size(name) / max(size(first), 1), request):
                continue
            try:
                tried[name] = read(name)
            except (DataError, Unavailable):  # it was not asked for, so it may be unusable
                continue
    chosen = min(tried, key=lambda name: list(map(bool, _faults(tried[name], request))))
    reason, notes = _why(chosen, names, tried, request)
    if training and request.split is None and role_of(chosen) == Role.UNKNOWN:
        notes += (
            f"The split {chosen} was taken to be held out, though its name does not say so. "
            f"--split {quote(training[0])} picks the training split.",
        )
    return replace(
        tried[chosen],
        split=chosen,
        split_reason=reason,
        is_training=chosen in training,
        training_split=next(iter(training), None),
        notes=notes + tried[chosen].notes,
    )


def refuse(wanted: str | None, *, but: str | None = None) -> None:
    """For a source without splits. `datasets` and the Hub call undivided files "train"."""
    if wanted not in (None, but):
        raise DataError(f"There is no split {wanted}: the data has no splits. Leave out --split.")


def _rank(name: str, is_last: bool) -> tuple[int, bool, str]:
    role = role_of(name)
    place = len(Role) if is_last and role == Role.UNKNOWN else role
    return place, name.lower() not in _ROLES, name


def _asked_for(wanted: str, names: Sequence[str]) -> str:
    alike = [name for name in names if role_of(name) == _ROLES.get(wanted.lower())]
    if wanted not in names and not alike:
        choices = ", ".join(sorted(names))
        raise DataError(f"There is no split {wanted}. Choose among: {choices}.")
    return wanted if wanted in names else alike[0]


def _faults(found: Collection, request: Request) -> tuple[str, str, str]:
    """What it lacks, the worst first. Empty text for what it has."""
    classes = found.labels.classes[found.usable_rows()]
    covered = len(np.unique(classes[classes >= 0]))
    enough = ENOUGH_IMAGES if found.candidates is None else min(ENOUGH_IMAGES, request.max_images)
    least = min(ENOUGH_CLASSES, len(request.classes), request.max_images)
    return (
        f"only {len(classes):,} image(s)" * (len(classes) < enough),
        "no labels" * (request.wants_labels and not covered),
        f"only {covered} class(es)" * (0 < covered < least),
    )


def _no_better(first: Collection, ratio: float, request: Request) -> bool:
    """Whether a split of `ratio` times the first's size would be far too small as well."""
    return not _faults(first, request)[1] and ratio * len(first.labels.classes) < ENOUGH_IMAGES / 2


def _why(
    chosen: str, names: Sequence[str], tried: dict[str, Collection], request: Request
) -> tuple[str, tuple[str, ...]]:
    if request.split is not None:
        return "it was asked for", ()
    if len(names) == 1:
        return "it is the only one", ()
    passed = list(tried)[: list(tried).index(chosen)]
    if not passed:
        others = listed([name for name in names if name != chosen])
        return f"{'it is held out, and ' * is_held_out(chosen)}it comes before {others}", ()
    worst = {name: next(filter(None, _faults(tried[name], request))) for name in passed}
    faults = " and ".join(f"{name} has {fault}" for name, fault in worst.items())
    return faults, (
        f"The split {chosen} was used, as {faults}. --split {quote(passed[0])} picks that one.",
    )
