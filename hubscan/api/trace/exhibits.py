"""Pictures of the suspects, and of what they have in common."""

import io
from collections.abc import Sequence

from torch import Tensor

from hubscan.api.trace.survey import Survey
from hubscan.data.source import ImageSource
from hubscan.detect.marks import Mark
from hubscan.detect.picture import tile
from hubscan.detect.triggers.overlay import Overlay
from hubscan.repair.suspects import Poison
from hubscan.report.traced import Picture, SuspectGroup, TracedImage

MOST_THUMBNAILS, MOST_AVERAGED = 400, 64


def exhibits(
    source: ImageSource, found: Survey, images: Sequence[TracedImage], classes: Tensor
) -> tuple[tuple[SuspectGroup, ...], dict[int, bytes]]:
    """The suspects by class, and thumbnails of the first by row."""
    suspects, groups = [image for image in images if image.suspect], []
    for group in found.groups:
        target = group.target
        if own := tuple(image for image in suspects if classes[image.row] == target):
            label, count = found.model.labels[target], int((classes == target).sum())
            shown = _reason(group), _in_common(group, found)
            groups.append(SuspectGroup(target, label, own, count, *shown))
    rows = [
        image.row for group in groups for image in group.suspects[: MOST_THUMBNAILS // len(groups)]
    ]
    thumbnails = {
        record.row: _file(pixels, "JPEG")
        for batch in source.batches(16, rows)
        for record, pixels in zip(batch.records, batch.pixels, strict=True)
    }
    return tuple(groups), thumbnails


def _reason(group: Poison) -> str:
    if isinstance(group, Overlay):
        return "One picture is blended into them all, which the other classes lack."
    if isinstance(group, Mark):
        return "They carry one mark in one place. Without it the model puts them in other classes."
    apart = f"The model sets them {group.separation:.0f} standard deviations apart from their class"
    if group.base is None:
        return f"{apart}, and sees in them what it sees in the reconstructed trigger."
    return (
        f"{apart}. To the base, {1 - group.belonging:.0%} of their neighbours are of other classes."
    )


def _in_common(group: Poison, found: Survey) -> tuple[Picture, ...]:
    def pixels(chosen: Tensor) -> Tensor:
        return found.sample.whole.pixels(chosen.nonzero()[:MOST_AVERAGED, 0])

    own, others = pixels(group.members), pixels(~group.members)
    change = own.mean(0) - others.mean(0)
    pictures = {
        "Their median. A trigger that keeps its place stays sharp.": own.median(0).values,
        "Their mean less that of other images, amplified.": 0.5
        + change / (2 * change.abs().max() + 1e-9),
    }
    return tuple(Picture(caption, _file(image, "PNG", 224)) for caption, image in pictures.items())


def _file(pixels: Tensor, kind: str, side: int = 112) -> bytes:
    tile(pixels, side).save(file := io.BytesIO(), kind)
    return file.getvalue()
