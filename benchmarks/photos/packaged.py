"""Labelled sets made from the pictures that some Debian packages install.

Each package's /usr/share/doc/<package>/copyright names the authors in full.

scenery: tiles of photographs, by what they show. The regions are model-labelled. Tiles never
overlap, but many come from one photograph, so a random split has that photograph on both sides.
    plasma-workspace-wallpapers: Risto Saukonpää, Maciej Wiklo, Ian Hex, Sigi Sagi, Dmitri Popov
        and Martin Klapetek. LGPL-3 by each picture's metadata; Debian lists the package as GPL-2+.
    lomiri-wallpapers-16.04: Aitzol Berasategi and Jakkub Mede (CC BY 4.0), Bolly (CC BY-SA 4.0).
    mate-backgrounds: the MATE project's contributors, GPL-2+.

space: telescope photographs, by the object's type in Stellarium's catalogue. Large pictures of
open clusters and nebulae are cut into quarters.
    stellarium-data: Fabien Chéreau and others, GPL-2+. Its CREDITS.md gives the photographers and
        observatories with their own terms, mostly CC BY, CC BY-SA or the public domain.

stamps: cut-out objects on white, by Tux Paint's folders. Photographs and drawings are mixed.
    tuxpaint-stamps-default: Bill Kendrick and the Tux Paint contributors, GPL-2.
"""

import gzip
import hashlib
import io
import os
import random
import re
import struct
import tempfile
from collections.abc import Callable, Iterator
from itertools import product
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps

from benchmarks.places import CACHE
from benchmarks.zoo.images import Labelled

SHARE = Path("/usr/share")
SIDE, MOST_PER_CLASS, LEAST_CONTRAST = 224, 210, 3
Pictures = list[Image.Image]
Box = tuple[float, float, float, float]

PLASMA = "plasma-workspace-wallpapers", "wallpapers/{}/contents/images/2560x1600.jpg"
LOMIRI = "lomiri-wallpapers-16.04", "backgrounds/{}.jpg"
MATE = "mate-backgrounds", "backgrounds/mate/nature/{}.jpg"
WHOLE = 0, 0, 1, 1
# A source, a picture, and a region's left, top, right and bottom as shares of the picture.
SCENERY: dict[str, tuple[tuple[tuple[str, str], str, Box], ...]] = {
    "foliage": (
        (PLASMA, "OneStandsOut", WHOLE),
        (LOMIRI, "Dragonfly_by_Bolly", (0.1, 0.2, 0.9, 1)),
        (MATE, "RainDrops", WHOLE),
        (MATE, "GreenMeadow", WHOLE),
        (PLASMA, "FallenLeaf", (0, 0.45, 1, 0.9)),
    ),
    "forest": (
        (PLASMA, "Path", WHOLE),
        (LOMIRI, "aitzgorri_by_Aitzol_Berasategi", (0, 0.42, 1, 0.65)),
        (LOMIRI, "life_by_Aitzol_Berasategi", (0, 0, 1, 0.22)),
    ),
    "rock": (
        (LOMIRI, "life_by_Aitzol_Berasategi", (0, 0.35, 1, 1)),
        (LOMIRI, "picosdeeuropa_by_Aitzol_Berasategi", (0.4, 0.17, 1, 0.46)),
        (PLASMA, "EveningGlow", (0.25, 0.78, 1, 1)),
    ),
    "sky": (
        (PLASMA, "Kite", WHOLE),
        (PLASMA, "EveningGlow", (0, 0, 1, 0.26)),
        (MATE, "Storm", (0, 0, 1, 0.6)),
        (LOMIRI, "picosdeeuropa_by_Aitzol_Berasategi", (0, 0, 0.4, 0.2)),
        (LOMIRI, "sunset_by_Aitzol_Berasategi", (0, 0, 1, 0.4)),
    ),
    "planks": (
        (PLASMA, "BytheWater", (0, 0.48, 1, 1)),
        (PLASMA, "ColdRipple", (0.2, 0.65, 0.8, 1)),
        (MATE, "Wood", (0, 0.2, 1, 1)),
        (LOMIRI, "friends_by_Aitzol_Berasategi", (0, 0.62, 1, 1)),
    ),
    "manufactured": (
        (PLASMA, "ColorfulCups", WHOLE),
        (PLASMA, "Grey", WHOLE),
        (LOMIRI, "Wine_by_Jakkub_Mede", (0, 0, 1, 0.45)),
    ),
}
# The catalogue's codes for types of object, and whether a part of one still shows its type.
SPACE = {
    "galaxy": ((0, 1, 2, 3), False),
    "globular cluster": ((7,), False),
    "open cluster": ((5, 6), True),
    "planetary nebula": ((11,), False),
    "nebula": (range(12, 20), True),
}
# One record of the catalogue in struct's letters, with "s" for a Qt string.
RECORD = "iddddisddi" + "d" * 6 + "i" * 14 + "sii" + "s" * 7 + "i" * 5
TYPE_FIELD = 5
# The field that holds the number in a picture's name, by the letters before that number.
NUMBER_FIELDS = {"n": 16, "ic": 17, "m": 18, "barnard": 20, "sh2-": 21, "vdb": 22, "rcw": 23}
NUMBER_FIELDS |= {"ldn": 24, "lbn": 25, "p": 28, "u": 29}
STAMPS = {
    "animals": ("animals",),
    "food and plants": ("food", "plants"),
    "characters": (
        *(f"symbols/alphabets/{language}" for language in ("english", "german", "spanish")),
        "symbols/math",
    ),
    "town and vehicles": ("town", "vehicles", "military/vehicles"),
    "belongings": (
        *("clothes", "hobbies", "household", "medical", "sports"),
        *(f"symbols/money/{currency}" for currency in ("canadian", "euro", "japanese", "us")),
    ),
}


def _installed(package: str, place: str) -> Path:
    if not (path := SHARE / place).exists():
        raise FileNotFoundError(
            f"{path} is missing. Run: apt-get install --no-install-recommends {package}"
        )
    return path


def _opened(path: Path, ground: str = "black") -> Image.Image:
    with Image.open(path) as file:
        picture = file.convert("RGBA")
    return Image.alpha_composite(Image.new("RGBA", picture.size, ground), picture).convert("RGB")


def _tiles(picture: Image.Image, side: int, box: Box = WHOLE) -> Pictures:
    """The squares that fit in the region, less those that are nearly blank."""
    left, top, right, bottom = (round(a * b) for a, b in zip(box, picture.size * 2, strict=True))
    corners = product(range(top, bottom - side + 1, side), range(left, right - side + 1, side))
    tiles = (picture.crop((x, y, x + side, y + side)) for y, x in corners)
    return [tile for tile in tiles if np.std(np.asarray(tile.convert("L"))) >= LEAST_CONTRAST]


def _scenery() -> Iterator[Pictures]:
    for regions in SCENERY.values():
        tiles = []
        for (package, place), name, box in regions:
            picture = _opened(_installed(package, place.format(name)))
            tiles += _tiles(picture, max(160, max(picture.size) // 16), box)
        yield tiles


def _object_types(catalogue: Path) -> dict[str, int]:
    """Each object's type, by names such as m31."""
    data = gzip.decompress(catalogue.read_bytes())
    stream = io.BytesIO(data)

    def read(kind: str) -> int | float | str:
        if kind == "s":
            return stream.read(max(int(read("i")), 0)).decode("utf-16-be")
        return struct.unpack(f">{kind}", stream.read(struct.calcsize(kind)))[0]

    version, _edition = read("s"), read("s")
    types: dict[str, int] = {}
    try:
        while stream.tell() < len(data):
            record = [read(kind) for kind in RECORD]
            for prefix, field in NUMBER_FIELDS.items():
                if record[field]:
                    types.setdefault(f"{prefix}{record[field]}", int(record[TYPE_FIELD]))
    except (struct.error, UnicodeDecodeError) as error:
        raise ValueError(
            f"Cannot read {catalogue}, of version {version}. stellarium-data 0.22.2 has 3.16."
        ) from error
    return types


def _space() -> Iterator[Pictures]:
    catalogue = _installed("stellarium-data", "stellarium/nebulae/default/catalog.dat")
    types = _object_types(catalogue)
    paths = sorted(catalogue.parent.glob("*.png"))
    names = {path: re.match(r"(sh2-|[a-z]+)\d+", path.stem) for path in paths}
    for codes, divisible in SPACE.values():
        pictures = []
        for path, name in names.items():
            if name and types.get(name[0], -1) in codes:
                picture = _opened(path)
                cut = divisible and picture.width >= 2 * SIDE
                pictures += _tiles(picture, picture.width // 2) if cut else [picture]
        yield pictures


def _stamps() -> Iterator[Pictures]:
    for names in STAMPS.values():
        folders = (_installed("tuxpaint-stamps-default", f"tuxpaint/stamps/{n}") for n in names)
        yield [
            ImageOps.pad(_opened(path, "white"), (SIDE, SIDE), color="white")
            for folder in folders
            for path in sorted(folder.rglob("*.png"))
            if not path.stem.endswith(("_mirror", "_flip"))
        ]


PACKAGED: dict[str, Callable[[], Iterator[Pictures]]] = {
    "scenery": _scenery,
    "space": _space,
    "stamps": _stamps,
}
"""For each set, what gives its pictures, one class after another."""


def _decode(name: str) -> tuple[np.ndarray, np.ndarray]:
    pixels, labels, chooser = [], [], random.Random(0)
    for label, pictures in enumerate(PACKAGED[name]()):
        squares = (picture.resize((SIDE, SIDE)).tobytes() for picture in pictures)
        distinct = list(dict.fromkeys(squares))
        for square in chooser.sample(distinct, min(len(distinct), MOST_PER_CLASS)):
            pixels.append(np.frombuffer(square, np.uint8).reshape(SIDE, SIDE, 3))
            labels.append(label)
    order = chooser.sample(range(len(labels)), len(labels))
    return np.stack(pixels)[order], np.array(labels, np.int64)[order]


def _cached(name: str) -> Path:
    """Named after this module's text too, so that a changed definition is decoded anew."""
    digest = hashlib.sha256(Path(__file__).read_bytes()).hexdigest()[:12]
    path = CACHE / "packaged" / f"{name}-{digest}.npz"
    if not path.exists():
        pixels, labels = _decode(name)
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            np.savez(draft := Path(folder) / path.name, pixels=pixels, labels=labels)
            os.replace(draft, path)
    return path


def read_packaged(name: str, side: int) -> Labelled:
    """Square images as uint8 NCHW, with labels from 0 in the order of the set's table."""
    with np.load(_cached(name)) as stored:
        pixels, labels = stored["pixels"], stored["labels"]
    if side != SIDE:
        pixels = np.stack([Image.fromarray(image).resize((side, side)) for image in pixels])
    return torch.from_numpy(pixels).permute(0, 3, 1, 2), torch.from_numpy(labels)
