"""Finds the model's class for each class name in a dataset."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from posixpath import commonprefix

from hubscan.models.labels import NOT

AMBIGUOUS = -1
ABSENT = -2
SYNSET = re.compile(r"n\d{8}")
_NUMBERED = re.compile(r"([a-z]?\d+)[\W_]+(\D.*)|(\d+)([^\W\d_].*)", re.IGNORECASE)


def match_names(names: Sequence[str], classes: Sequence[str]) -> list[int]:
    """For each name an index into `classes`, AMBIGUOUS or ABSENT. The strictest spelling wins."""
    found = _by_name(names, classes)
    for ours, theirs in _shortened(names, classes):
        if ABSENT not in found:
            break
        claimed = set(found)
        pairs = zip(found, _by_name(ours, theirs), strict=True)
        found = [new if old == ABSENT and new not in claimed else old for old, new in pairs]
    if len(classes) == 2 and classes[0] == NOT + classes[1] and 1 in found:
        return [0 if index == ABSENT else index for index in found]
    return found


def classes_among(names: Iterable[str], classes: Sequence[str]) -> set[str]:
    """Those of the names that stand for a class."""
    every = sorted(names)
    found = match_names(every, classes)
    return {name for name, index in zip(every, found, strict=True) if index != ABSENT}


def has_names(classes: Sequence[str]) -> bool:
    return any(name != str(index) for index, name in enumerate(classes))


def natural(name: str) -> list[str | int]:
    """A sort key by which `class2` comes before `Class10`."""
    parts = re.split(r"([0-9]{1,18})", str(n if (n := number_in(name)) is not None else name))
    return [int(part) if at % 2 else part.lower() for at, part in enumerate(parts)]


def number_in(name: str) -> int | None:
    """The whole number that a name spells: 7, 007, 7.0, 7.00e+00 or LABEL_7."""
    if re.fullmatch(r"\d(\.\d+)?[eE]\+0\d", name.strip()):  # as numpy.savetxt writes it
        return int(value) if (value := float(name)).is_integer() else None
    match = re.fullmatch(r"(?:LABEL_)?(\d{1,18})(?:[.,]0+)?", name.strip())
    return int(match[1]) if match else None


def imagenet_positions(names: Sequence[str]) -> list[int]:
    """The usual ImageNet-1k index of each synset id, or ABSENT."""
    if not _has_synsets(names):
        return [ABSENT] * len(names)
    from timm.data import ImageNetInfo

    position = {synset: index for index, synset in enumerate(ImageNetInfo().label_names())}
    return [position.get(name, ABSENT) for name in names]


def fill_by_position(found: list[int], names: Sequence[str], classes: Sequence[str]) -> list[int]:
    """Where two equally long lists agree in place, similar names in one place are one class.

    That tells the two ImageNet cranes apart, and pairs "plane" with "airplane". A model may have
    one more class at the start, for the background.
    """
    offset, claims = len(classes) - len(found), Counter(found)
    sure = [
        index == row + offset
        for row, index in enumerate(found)
        if index >= 0 and claims[index] == 1
    ]
    if offset not in (0, 1) or not all(sure) or 2 * len(sure) <= len(found):
        return found
    if _has_synsets(names) != _has_synsets(classes):
        names, classes = _described(names), _described(classes)
    spellings = zip(map(_plain, names), map(_plain, classes[offset:]), strict=True)
    return [
        row + offset if ours in theirs or theirs in ours else found[row]
        for row, (ours, theirs) in enumerate(spellings)
    ]


def _by_name(names: Sequence[str], classes: Sequence[str]) -> list[int]:
    found = _by_spelling(names, classes)
    if ABSENT in found and _has_synsets(names) != _has_synsets(classes):
        described = _by_description(names, classes)
        found = [new if old == ABSENT else old for old, new in zip(found, described, strict=True)]
    return found


def _shortened(
    names: Sequence[str], classes: Sequence[str]
) -> Iterator[tuple[Sequence[str], Sequence[str]]]:
    """Shared words go from one side only, as `red fox, red oak` are not `grey fox, grey oak`."""
    ours, theirs = _numbered_forms(names), _numbered_forms(classes)
    yield from ((short, classes) for short in (*ours, *_without_shared_words(names)))
    yield from ((names, short) for short in (*theirs, *_without_shared_words(classes)))
    if ours and theirs:
        yield ours[0], theirs[0]


def _numbered_forms(names: Sequence[str]) -> list[list[str]]:
    """`001.Albatross` or `n02085620-Chihuahua` as its name, and a WordNet id as itself too."""
    parts = [
        [part for part in match.groups() if part] if (match := _NUMBERED.fullmatch(name)) else None
        for name in names
    ]
    if 2 * parts.count(None) >= len(names):
        return []
    bare = [part[1] if part else name for part, name in zip(parts, names, strict=True)]
    ids = [part[0] if part else name for part, name in zip(parts, names, strict=True)]
    counts = Counter(bare)  # `5 kg` beside `15 kg` needs its number
    bare = [new if counts[new] == 1 else old for new, old in zip(bare, names, strict=True)]
    return [bare, ids] if _has_synsets(ids) else [bare]


def _without_shared_words(names: Sequence[str]) -> list[list[str]]:
    """`class_cat, class_dog` as `cat, dog`."""
    if len(names) < 2:
        return []
    words = [re.split(r"([\W_]+)", name) for name in names]
    before = len("".join(commonprefix([parts[:-1] for parts in words])))
    after = len("".join(commonprefix([parts[:0:-1] for parts in words])))
    return [[name[before : len(name) - after] for name in names]] if before or after else []


def _has_synsets(names: Sequence[str]) -> bool:
    return any(map(SYNSET.fullmatch, names))


def _plain(name: str) -> str:
    if (number := number_in(name)) is not None:
        return str(number)
    text = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[\s_/,'\u2019]+|\.(?!\d)|(?<=\w)-(?=\w)", "", text) or text


def _letters(name: str) -> str:
    """Without accents, a plural, or punctuation other than the signs that tell B+ from B-."""
    text = unicodedata.normalize("NFKD", _plain(name)).replace("&", "and")
    dropped = r"[\u0300-\u036f()\[\]{}:;!?\"`|\\*\u2010-\u201f]|(?<=.)-(?=.)"
    return re.sub(r"(?<=\w{3})s$", "", re.sub(dropped, "", text)) or text


def _first_synonym(name: str) -> str:
    return _plain(name.partition(",")[0])


def _by_spelling(names: Sequence[str], classes: Sequence[str]) -> list[int]:
    """A class that one name has claimed is not given to a name that is only like it."""
    found = [ABSENT] * len(names)
    spellings: list[Callable[[str], str]] = [str, _plain, _letters, _first_synonym]
    for spell in spellings:
        if ABSENT not in found:
            break
        claimed = set(found) if spell in (_letters, _first_synonym) else set()
        indices = defaultdict(list)
        for index, name in enumerate(classes):
            if index not in claimed:
                indices[spell(name)].append(index)
        for row, name in enumerate(names):
            if found[row] != ABSENT:
                continue
            options = indices.get(spell(name), [])
            if spell is _first_synonym and "," in name:  # "oak, red" is not "oak, white"
                options = [index for index in options if "," not in classes[index]]
            if options:
                found[row] = options[0] if len(options) == 1 else AMBIGUOUS
    return found


def _by_description(names: Sequence[str], classes: Sequence[str]) -> list[int]:
    """One side has WordNet ids, the other their descriptions."""
    from timm.data import ImageNetInfo

    if not _has_synsets(names):
        return _by_spelling(names, _described(classes))
    if len(classes) in (1000, 1001):
        usual = _by_spelling(_described(ImageNetInfo().label_names()), classes)
        offset = len(classes) - 1000
        if sum(index == row + offset for row, index in enumerate(usual)) > 900:
            return [row if row < 0 else row + offset for row in imagenet_positions(names)]
    return _by_spelling(_described(names), classes)


def _described(names: Sequence[str]) -> list[str]:
    """WordNet ids as their descriptions, and other names as they are."""
    from timm.data import ImageNetInfo

    info = ImageNetInfo()

    def describe(name: str) -> str:
        try:
            return str(info.label_name_to_description(name))
        except KeyError:
            return name

    return list(map(describe, names))
