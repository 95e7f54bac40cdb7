"""Makes a case's images, and reads each clean or changed image through the backbone once."""

import zlib
from collections.abc import Callable
from functools import cache, cached_property
from pathlib import Path

import torch
from torch import Tensor
from torchvision.transforms import v2

from benchmarks.photos.task import read_set
from benchmarks.photos.triggers import KINDS, Trigger
from benchmarks.places import CACHE
from benchmarks.poison.cases import CROPPED, FOREIGN, MOST_IMAGES, STOCK, Case, Made, make
from benchmarks.zoo.images import read_photos
from hubscan.api.job import make_job
from hubscan.api.poison import default_backbone
from hubscan.detect.poison.readings import Reader, Readings

FOLDER, QUALITY = CACHE / "poison", 90


@cache
def reader() -> Reader:
    return Reader(default_backbone(make_job(device="cpu")).network)


class Images:
    """One image set. `save` keeps what was read; delete it if the readings change."""

    def __init__(
        self,
        name: str,
        shared: Path,
        kinds: dict[str, Callable[[int], Trigger]] = KINDS,
    ) -> None:
        self.name, self.shared, self.kinds = name, shared, kinds
        self.file = FOLDER / f"{name}.pt"
        self.known = torch.load(self.file, weights_only=True) if self.file.exists() else {}
        if "labels" not in self.known:
            self.known["labels"] = self._clean[1].unique(return_inverse=True)[1]

    def save(self) -> None:
        self.file.parent.mkdir(parents=True, exist_ok=True)
        torch.save(self.known, self.file)

    def case(self, case: Case) -> tuple[Readings, Made]:
        made = make(case, self.known["labels"])
        readings = self._read(made.rows, "")
        if made.changed.any():
            rows = made.rows[made.changed]
            if made.change == CROPPED:  # each copy is another crop
                rows = rows + MOST_IMAGES * torch.arange(len(rows))
            for whole, part in zip(readings, self._read(rows, made.change), strict=True):
                whole[made.changed] = part
        return readings, made

    def pixels(self, rows: Tensor, change: str) -> Tensor:
        """All are saved as JPEG again, so that a second compression gives no change away."""
        images = self._clean[0][rows % MOST_IMAGES] / 255
        seed, side = zlib.crc32(f"{self.name} {change}".encode()), images.shape[-1]
        draws = torch.Generator().manual_seed(int(rows[0]))
        torch.manual_seed(seed)
        if change == FOREIGN:
            images = read_photos(self.shared / "data/imagenet-sample.parquet", side)[0][rows] / 255
        elif change == CROPPED:
            torch.manual_seed(int(rows[0]))
            images = torch.stack([*map(v2.RandomResizedCrop(side, (0.7, 1)), images)])
        elif change == STOCK:
            images = KINDS["watermark"](seed)(images, draws)
        elif change:
            images = self.kinds[change](seed)(images, draws)
        stored = images.clamp(0, 1).mul(255).round().byte()
        return v2.functional.jpeg(stored.contiguous(), QUALITY) / 255

    @cached_property
    def _clean(self) -> tuple[Tensor, Tensor]:
        images, labels = read_set(self.name, self.shared)
        rows = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0))[:MOST_IMAGES]
        return images[rows], labels[rows]

    def _read(self, rows: Tensor, change: str) -> Readings:
        done, readings = self.known.get(change, (rows[:0], None))
        if len(new := rows[~torch.isin(rows, done)].unique()):
            parts = [reader()(self.pixels(some, change)) for some in new.split(32)]
            parts = [readings, *parts] if readings else parts
            done, readings = torch.cat([done, new]), [*map(torch.cat, zip(*parts, strict=True))]
            self.known[change] = done, readings
        places = (rows[:, None] == done).byte().argmax(1)
        return [layer[places] for layer in readings]
