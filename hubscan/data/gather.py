"""Samples a collection and decodes the sample into a reference set."""

import os
import warnings
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cached_property
from itertools import islice

import torch
from PIL import Image
from torch import Tensor

from hubscan import progress
from hubscan.data import sampling
from hubscan.data.collection import Collection, Request
from hubscan.data.decode import Deep, Item, Unreadable, name_of, views
from hubscan.data.labels import SET_ASIDE
from hubscan.data.reference import ReferenceSet
from hubscan.data.store import Store, new_store
from hubscan.data.summary import DataSummary
from hubscan.data.trees.tree import spread
from hubscan.errors import DataError
from hubscan.models.limits import MAX_INPUT_SIDE
from hubscan.models.preprocessing import Preprocessing

THREADS = min(8, 2 + (os.cpu_count() or 1))
CHUNK = 4
DEPTH_PROBES = 32
BLACK = 16 / 255
"""No value of a 12-bit image reaches this when it is read as 16-bit."""
WHOLE = Preprocessing(3, (224, 224))
"""How poison is looked for. A model's crop could cut a trigger off, and its size blur it."""

Decoded = list[Tensor] | Deep | Unreadable


class Reader:
    """Decodes rows of a collection, all at one bit depth."""

    def __init__(self, collection: Collection, preprocessing: Preprocessing | None) -> None:
        self._collection, self._preprocessing = collection, preprocessing
        self.notes = collection.notes + collection.labels.notes

    def read(self, rows: list[int]) -> Iterator[tuple[str | None, Tensor | Unreadable]]:
        """Each row's file, where that is known, and its pixels."""
        for name, found in self.views(rows):
            yield name, found[0] if isinstance(found, list) else found

    def views(
        self, rows: list[int], *further: Preprocessing
    ) -> Iterator[tuple[str | None, list[Tensor] | Unreadable]]:
        """The same, with the pixels under each further preprocessing."""
        wanted = self._preprocessing, *further
        names: deque[str | None] = deque()

        def items() -> Iterator[Item]:
            for row, item in zip(rows, self._collection.fetch(rows), strict=True):
                names.append(self._collection.path(row) or name_of(item))
                yield item

        for image in decoded(items(), *wanted):
            if isinstance(image, Deep):
                grey = image.image(self._bits)
                image = [(own or Preprocessing(1, None)).from_image(grey) for own in wanted]
            yield names.popleft(), image

    @cached_property
    def _bits(self) -> int:
        """One image may just be dark, so images from all over the data decide."""
        rows = self._collection.usable_rows()
        probes = decoded(
            self._collection.fetch(rows[spread(len(rows), DEPTH_PROBES)].tolist()), None
        )
        bits = max((image.bits for image in probes if isinstance(image, Deep)), default=8)
        if bits < 16:
            self.notes += (
                f"The 16-bit images use {bits} bits, so {2**bits - 1:,} was read as white.",
            )
        return bits


def refuse_black(images: Iterable[Tensor]) -> None:
    """Pictures that are all but black have lost their scale, and no model sees anything in them."""
    brightest, has_content = 0.0, False
    for pixels in images:
        if (brightest := max(brightest, pixels.max().item())) >= BLACK:
            return
        has_content |= bool((pixels != pixels[..., :1, :1]).any())
    if has_content:
        raise DataError(
            f"The images are almost black: the brightest value is {255 * brightest:.2g} of 255. "
            "They may be 16-bit colour images that use 12 bits or fewer, or have been divided by "
            "255 twice. Scale them to the full range, as for training."
        )


def gather(collection: Collection, preprocessing: Preprocessing, request: Request) -> ReferenceSet:
    classes = collection.labels.classes
    rows = sample(collection, request)
    stores: list[Store] = []
    further = [WHOLE] if request.whole else []
    reader = Reader(collection, preprocessing)
    kept: dict[int, str | None] = {}
    skipped: dict[int, Unreadable] = {}
    with progress.task("Reading images", len(rows)) as advance:
        for row, (path, images) in zip(rows, reader.views(rows, *further), strict=True):
            advance(1)
            if isinstance(images, Unreadable):
                skipped[row] = images.with_traceback(None)
                continue
            if not stores:
                firsts, stores = images, [new_store(len(rows), image) for image in images]
            for store, first, image in zip(stores, firsts, images, strict=True):
                store[len(kept)] = like(first, image)
            kept[row] = path
    if not stores:
        raise nothing_readable(collection, skipped)
    notes = reader.notes
    if skipped:
        notes += (f"{len(skipped):,} image(s) were skipped: {_examples(collection, skipped)}.",)
    summary = DataSummary(
        origin=collection.origin,
        split=collection.split,
        commit=collection.commit,
        available=len(classes),
        classes_total=len(request.classes),
        skipped=len(skipped),
        set_aside=int((classes == SET_ASIDE).sum()),
        notes=notes,
        split_reason=collection.split_reason,
        label_source=collection.labels.description if collection.labels.usable else None,
    )
    rows = list(kept)
    every = ReferenceSet(
        stores[0],
        stores[-1],
        torch.arange(len(rows)),
        torch.from_numpy(classes[rows]),
        summary,
        torch.from_numpy(collection.source_rows(rows)),
        list(kept.values()),
        collection.is_training,
        collection.training_split,
    )
    refuse_black(every.batches(1))
    return every.subset(sampling.interleaved(classes[rows], request.seed))


def sample(collection: Collection, request: Request) -> list[int]:
    classes, rows = collection.labels.classes, collection.usable_rows()
    return list(rows[sampling.balanced(classes[rows], request.max_images, request.seed)].tolist())


def decoded(items: Iterable[Item], *wanted: Preprocessing | None) -> Iterator[Decoded]:
    """In order. Only a few items are ahead at any time, which bounds the memory."""

    def work(chunk: list[Item]) -> list[Decoded]:
        return [views(item, wanted) for item in chunk]

    Image.init()
    remaining = iter(items)
    pending: deque[Future[list[Decoded]]] = deque()
    with warnings.catch_warnings(), ThreadPoolExecutor(THREADS) as pool:
        warnings.filterwarnings("ignore", module="PIL")
        while chunk := list(islice(remaining, CHUNK)):
            pending.append(pool.submit(work, chunk))
            if len(pending) > THREADS:
                yield from pending.popleft().result()
        while pending:
            yield from pending.popleft().result()


def nothing_readable(collection: Collection, skipped: dict[int, Unreadable]) -> DataError:
    origin = collection.origin
    if not skipped:
        return DataError(f"There are no images in {origin}. Pass data that holds some.")
    return DataError(
        f"No readable images in {origin}: all {len(skipped):,} that were tried failed, such as "
        f"{_examples(collection, skipped)}. Pass intact PNG, JPEG or WebP images."
    )


def _examples(collection: Collection, skipped: dict[int, Unreadable]) -> str:
    """One image for each of the first few causes."""
    causes: dict[str, int] = {}
    for row, reason in skipped.items():
        causes.setdefault(str(reason), row)
    return ", ".join(f"{collection.name(row)} ({why})" for why, row in islice(causes.items(), 3))


def like(first: Tensor, image: Tensor) -> Tensor:
    if image.shape != first.shape or max(image.shape) > MAX_INPUT_SIDE:
        sizes = " and ".join({f"{t.shape[1]} x {t.shape[2]}": 0 for t in (first, image)})
        raise DataError(
            f"The model has no input size of its own, so it needs images of one size, up to "
            f"{MAX_INPUT_SIDE:,} px a side; these are {sizes} px. Pass input_size."
        )
    if image.dtype == first.dtype:
        return image
    return image / 255 if first.is_floating_point() else (image * 255).round().byte()


def stacked(images: list[Tensor]) -> Tensor:
    """Decoded images as float32 NCHW in [0, 1]."""
    batch = torch.stack([like(images[0], image) for image in images])
    return batch if batch.is_floating_point() else batch.float().div_(255)
