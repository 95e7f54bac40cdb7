"""Finds the image files that only accompany a dataset's pictures: masks, and a copy of it all."""

import posixpath
import re
import sys
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

import torch

from hubscan.data import gather, splits
from hubscan.data.collection import Request
from hubscan.data.decode import Deep
from hubscan.data.names import classes_among
from hubscan.data.trees.tree import Tree, spread

MASK_WORD = re.compile(r"(mask|seg|gt|ground|truth|trimap|annotation|label)(s|ed|ment\w*|truth)?")
MOST_MARKS = 32
PROBES = 4
LEAST_SHARE = 0.1
MOST_COLOURS = 32


def without_masks(
    tree: Tree, images: list[str], request: Request
) -> tuple[list[str], tuple[str, ...]]:
    """The pictures alone, and notes on what was left out."""
    notes = []
    root = posixpath.commonprefix(images).rpartition("/")[0]
    marks = {path: tuple(map(sys.intern, _marks(path.removeprefix(root)))) for path in images}
    counts = Counter(mark for own in marks.values() for mark in set(own))
    least = LEAST_SHARE * len(images)
    tried = [mark for mark, count in counts.items() if count >= least or _mask_word(mark)]
    tried.sort(key=lambda mark: (not _mask_word(mark), -counts[mark], mark))
    for mark in tried[:MOST_MARKS]:
        marked = [path for path in images if mark in marks[path]]
        rest = [path for path in images if mark not in marks[path]]
        if marked and rest and _are_masks(tree, mark, marked, rest, root, request):
            notes.append(f"{len(marked):,} mask(s), such as {marked[0]}, were left out.")
            images = rest
    return images, tuple(notes)


def repeated(tree: Tree, images: Sequence[str]) -> str | None:
    """A folder that repeats the folders beside it, as an archive unpacked twice leaves one."""
    root = posixpath.commonprefix(list(images))
    root = root[: root.rfind("/") + 1]
    inside = defaultdict(list)
    for path in images:
        name, _, rest = path.removeprefix(root).partition("/")
        inside[name].append(rest)
    every = set(images)
    for name, paths in inside.items():
        folder, twins = f"{root}{name}/", [root + path for path in paths]
        if splits.split_in(name) or not every.issuperset(twins) or not all("/" in p for p in paths):
            continue
        if tree.size(twins) == tree.size([folder + path for path in paths]):
            return folder
    return None


def _marks(path: str) -> Iterator[str]:
    """What may set a file apart: its folders, each with a slash, its name's words, its suffix."""
    folder, name = posixpath.split(path)
    stem, suffix = posixpath.splitext(name)
    yield from (f"{part}/" for part in folder.split("/") if part)
    yield from splits.words(stem)
    yield suffix


def _mask_word(mark: str) -> str | None:
    return next((m[1] for word in splits.words(mark) if (m := MASK_WORD.fullmatch(word))), None)


def _are_masks(
    tree: Tree, mark: str, marked: list[str], rest: list[str], root: str, request: Request
) -> bool:
    """Two of three signs: a name that says so, a picture of the same name, and few colours.

    What may be a class needs all three, as people also classify faces by whether they wear masks.
    """
    word = _mask_word(mark)
    is_named = word is not None and 2 * sum(word in p[len(root) :].lower() for p in rest) < len(
        rest
    )
    may_be_class = _may_be_class(mark, marked + rest, request)
    if not is_named and (may_be_class or splits.split_in(mark)):
        return False
    sample = [marked[at] for at in spread(len(marked), PROBES)]
    pictures = {_key(path): path for path in rest}
    partners = [pictures.get(_key(path)) or pictures.get(_key(path, mark)) for path in sample]
    paired = [path for path in partners if path]
    is_paired = 2 * len(paired) > len(sample)
    if is_named and not may_be_class:
        return is_paired or all(_flat(tree, sample))
    return is_paired and all(_flat(tree, sample)) and not any(_flat(tree, paired))


def _may_be_class(mark: str, images: list[str], request: Request) -> bool:
    if not mark.endswith("/"):
        return any(mark in splits.words(name) for name in request.classes)
    if classes_among([mark[:-1]], request.classes):
        return True
    folders = {
        tuple(part for part in folder.split("/") if not splits.split_in(part))
        for folder in set(map(posixpath.dirname, images))
    }
    return len(folders) == len(request.classes)


def _key(path: str, mark: str | None = None) -> str:
    """A file's name as its picture's would be: up to the mark, or after one that comes first."""
    stem = posixpath.splitext(posixpath.basename(path))[0].lower()
    if mark:
        before, _, after = stem.rpartition(mark)
        stem = before or after
    return re.sub(r"[\W_]+", "", stem)


def _flat(tree: Tree, paths: list[str]) -> Iterator[bool]:
    """Whether each has few colours, or is black and white but for the noise of compression."""
    for found in list(gather.decoded(map(tree.item, paths), None)):
        if isinstance(found, Deep):
            image = torch.from_numpy(found.values[None] * (255 / (2**found.bits - 1)))
        elif isinstance(found, list):
            image = found[0]
        else:
            yield False
            continue
        step = max(image.shape) // 128 + 1
        pixels = image[:, ::step, ::step].flatten(1)
        colours = torch.unique(pixels, dim=1).shape[1]
        extreme = ((pixels < 24).all(0) | (pixels > 231).all(0)).float().mean()
        yield colours <= min(MOST_COLOURS, pixels.shape[1] / 8) or bool(extreme > 0.97)
