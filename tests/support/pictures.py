"""Small image datasets in which each image's colour tells its class and its number."""

import io
import json
import struct
import zlib

import pyarrow as pa
import pyarrow.parquet as pq
from PIL import Image

from hubscan.data.load import load_reference
from hubscan.models.preprocessing import Preprocessing

PETS = ("dog", "cat", "bird")
SMALL = Preprocessing(3, (8, 8))


def encoded(image, format="PNG", **options):
    image.save(buffer := io.BytesIO(), format, **options)
    return buffer.getvalue()


def png(index, number=0):
    return encoded(Image.new("RGB", (8, 8), (index, number % 256, number // 256)))


def claiming(width, height):
    """A PNG whose header claims this size."""
    header = b"IHDR" + struct.pack(">IIBBBBB", width, height, 8, 2, 0, 0, 0)
    return png(0)[:12] + header + struct.pack(">I", zlib.crc32(header)) + png(0)[33:]


def class_folders(classes=PETS, each=2, prefix=""):
    return {
        f"{prefix}{name}/{number}.png": png(index, number)
        for index, name in enumerate(classes)
        for number in range(each)
    }


def write(folder, files):
    for path, content in files.items():
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        (folder / path).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder


def table(classes=PETS, each=2, first=0):
    """Sorted by class, in the layout that `datasets` writes, with the names in reverse order."""
    rows = [(index, first + number) for index in range(len(classes)) for number in range(each)]
    features = {"img": {"_type": "Image"}, "label": {"_type": "ClassLabel", "names": classes[::-1]}}
    return pa.table(
        {
            "img": [{"bytes": png(*row), "path": "x.png"} for row in rows],
            "label": [len(classes) - 1 - index for index, _ in rows],
        },
        metadata={"huggingface": json.dumps({"info": {"features": features}})},
    )


def parquet(rows=None, **options):
    pq.write_table(table() if rows is None else rows, buffer := io.BytesIO(), **options)
    return buffer.getvalue()


def load(data, classes=PETS, **options):
    return load_reference(data, SMALL, classes, **options)


def colours(reference):
    """Each image's class and number, as painted."""
    painted = (reference.pixels(slice(None))[:, :, 0, 0] * 255).round().long().tolist()
    return [(red, green + 256 * blue) for red, green, blue in painted]


def assert_clean(reference, classes=3, each=2, first=0):
    """Every image is there once, with its true class."""
    found = colours(reference)
    assert sorted(found) == [(c, first + n) for c in range(classes) for n in range(each)]
    assert reference.labels.tolist() == [index for index, _ in found]
