"""Turns what the scorer found into plain values, with the pictures that let a person judge it."""

import io
from collections import Counter
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from torchvision.transforms.functional import to_pil_image

from hubscan.api.check_data.survey import Survey
from hubscan.api.poison import Backbone
from hubscan.data.source import ImageSource
from hubscan.detect.poison import Group
from hubscan.report.trace import Trace
from hubscan.report.trace_record import Picture, SuspectGroup, TracedImage
from hubscan.report.wording import listed

MOST_SUSPECTS, MOST_AVERAGED, EXAMPLES, MOST_WRONG_LABELS = 400, 64, 8, 48
MOST_PICTURED_GROUPS = 50


def described(source: ImageSource, found: Survey, backbone: Backbone) -> Trace:
    images, poison = _images(found), found.poison
    every = poison.groups
    groups = [_group(group, images, found) for group in every]
    wrong = tuple(images[row] for row in poison.wrong_labels.tolist())
    shown = [*wrong[:MOST_WRONG_LABELS]]
    share = MOST_SUSPECTS // max(1, min(len(groups), MOST_PICTURED_GROUPS))
    for index, group in enumerate(every[:MOST_PICTURED_GROUPS]):
        groups[index] = _group(group, images, found, _in_common(group, source, found.labels))
        most = share if group.kind == "poison" else min(share, 2 * EXAMPLES)
        shown += (*groups[index].suspects[:most], *groups[index].others)
    thumbnails = {
        record.row: _file(pixels, "JPEG", 160)
        for batch in source.batches(16, [image.row for image in shown])
        for record, pixels in zip(batch.records, batch.pixels, strict=True)
    }
    return Trace(
        data=source.origin,
        base=backbone.name,
        images=tuple(sorted(images, key=lambda i: (i.score is None, -(i.score or 0), i.row))),
        groups=tuple(group for group in groups if group.kind == "poison"),
        shortcuts=tuple(group for group in groups if group.kind == "shortcut"),
        wrong_labels=wrong,
        reasons=(*_reasons(found), *backbone.doubts),
        notes=(*source.notes, *backbone.notes),
        thumbnails=thumbnails,
    )


def _images(found: Survey) -> list[TracedImage]:
    poison = found.poison
    judged = (found.labels >= 0) & ~torch.isin(found.labels, torch.tensor(poison.unjudged))
    columns = found.records, judged.tolist(), poison.scores.tolist(), poison.looks_like.tolist()
    return [
        TracedImage(r.row, r.path, r.label_text, round(score, 4), score > 0.5, found.classes[like])
        if is_judged
        else TracedImage(r.row, r.path, r.label_text, None, False)
        for r, is_judged, score, like in zip(*columns, strict=True)
    ]


def _reasons(found: Survey) -> Iterator[str]:
    """Why some images have no score."""
    if unread := [record for record in found.records if record.error]:
        first = unread[0].path or f"row {unread[0].row}"
        yield f"{len(unread):,} could not be read, such as {first}. Repair or remove them."
    if unlabelled := int((found.labels < 0).sum()) - len(unread):
        yield f"{unlabelled:,} have no label. Label them or leave them out."
    if few := found.poison.unjudged:
        names = listed(repr(found.classes[index]) for index in few)
        yield f"Too few images are in {names}, or in the other classes. Add more."


def _group(
    group: Group, images: Sequence[TracedImage], found: Survey, pictures: tuple[Picture, ...] = ()
) -> SuspectGroup:
    own = (found.labels == group.target).nonzero()[:, 0]
    others = own[~torch.isin(own, group.rows)][:EXAMPLES]
    members = tuple(images[row] for row in group.rows.tolist())
    return SuspectGroup(
        kind=group.kind,
        target=group.target,
        label=found.classes[group.target],
        suspects=members,
        class_images=len(own),
        evidence=round(group.evidence, 2),
        looks_like=tuple(Counter(str(image.looks_like) for image in members).most_common()),
        others=tuple(images[row] for row in others.tolist()),
        pictures=pictures,
    )


def _in_common(group: Group, source: ImageSource, labels: Tensor) -> tuple[Picture, ...]:
    rest = (labels >= 0).index_fill(0, group.rows, False).nonzero()[:, 0]
    own = source.pixels(group.rows[:MOST_AVERAGED])
    change = own.mean(0) - source.pixels(rest[:: 1 + len(rest) // MOST_AVERAGED]).mean(0)
    amplified = 0.5 + change / (2 * change.abs().max() + 1e-9)
    pictures = {
        "Their median. A trigger that keeps its place stays sharp.": own.median(0).values,
        "Their mean less that of other images, amplified.": amplified,
    }
    return tuple(Picture(caption, _file(image, "PNG", 224)) for caption, image in pictures.items())


def _file(pixels: Tensor, kind: str, side: int) -> bytes:
    image = to_pil_image(pixels.clamp(0, 1))
    image.thumbnail((side, side))
    image.save(file := io.BytesIO(), kind, quality=90)
    return file.getvalue()
