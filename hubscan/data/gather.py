"""Samples a collection and decodes the sample into a reference set."""

import os
import warnings
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice

import torch
from PIL import Image
from torch import Tensor

from hubscan import progress
from hubscan.data import sampling
from hubscan.data.collection import Collection, Request
from hubscan.data.decode import Item, Unreadable, decode
from hubscan.data.labels import SET_ASIDE
from hubscan.data.reference import ReferenceSet
from hubscan.data.store import Store, new_store
from hubscan.data.summary import DataSummary
from hubscan.errors import DataError
from hubscan.models.limits import MAX_INPUT_SIDE
from hubscan.models.preprocessing import Preprocessing

THREADS = min(8, 2 + (os.cpu_count() or 1))
CHUNK = 4


def gather(
    collection: Collection, origin: str, preprocessing: Preprocessing, request: Request
) -> ReferenceSet:
    classes = collection.labels.classes
    rows = sample(collection, request)
    store: Store | None = None
    kept: list[int] = []
    skipped: dict[int, Unreadable] = {}
    with progress.task("Reading images", len(rows)) as advance:
        for row, image in zip(rows, decoded(collection.fetch(rows), preprocessing), strict=True):
            advance(1)
            if isinstance(image, Unreadable):
                skipped[row] = image.with_traceback(None)
                continue
            if store is None:
                first, store = image, new_store(len(rows), image)
            store[len(kept)] = like(first, image)
            kept.append(row)
    if store is None:
        raise nothing_readable(collection, origin, skipped)
    notes = collection.notes + collection.labels.notes
    if skipped:
        notes += (f"{len(skipped):,} image(s) were skipped: {_examples(collection, skipped)}.",)
    summary = DataSummary(
        origin=collection.origin or origin,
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
    labels, sources = map(torch.from_numpy, (classes[kept], collection.source_rows(kept)))
    whole = ReferenceSet(store, torch.arange(len(kept)), labels, summary, sources)
    return whole.subset(sampling.interleaved(classes[kept], request.seed))


def sample(collection: Collection, request: Request) -> list[int]:
    classes, rows = collection.labels.classes, collection.usable_rows()
    return list(rows[sampling.balanced(classes[rows], request.max_images, request.seed)].tolist())


def decoded(
    items: Iterable[Item], preprocessing: Preprocessing | None
) -> Iterator[Tensor | Unreadable]:
    """In order. Only a few items are ahead at any time, which bounds the memory."""

    def work(chunk: list[Item]) -> list[Tensor | Unreadable]:
        return [decode(item, preprocessing) for item in chunk]

    Image.init()
    remaining = iter(items)
    pending: deque[Future[list[Tensor | Unreadable]]] = deque()
    with warnings.catch_warnings(), ThreadPoolExecutor(THREADS) as pool:
        warnings.filterwarnings("ignore", module="PIL")
        while chunk := list(islice(remaining, CHUNK)):
            pending.append(pool.submit(work, chunk))
            if len(pending) > THREADS:
                yield from pending.popleft().result()
        while pending:
            yield from pending.popleft().result()


def nothing_readable(
    collection: Collection, origin: str, skipped: dict[int, Unreadable]
) -> DataError:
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
