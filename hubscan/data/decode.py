"""Turns a file, an image or an array into the pixels that a model sees."""

import io
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageOps, UnidentifiedImageError
from torch import Tensor

from hubscan.errors import DataError, HubscanError
from hubscan.hub.weights import LFS_POINTER
from hubscan.models.preprocessing import Preprocessing

MAX_PIXELS = 80_000_000
MAX_FILE_BYTES = 256 * 2**20
TOO_LARGE = f"over the limit of {MAX_FILE_BYTES >> 20} MB"
DEPTHS = (8, 10, 12, 14, 16)
SUFFIXES = frozenset(
    {".avif", ".bmp", ".gif", ".jfif", ".jp2", ".jpe", ".jpeg", ".jpg", ".mpo", ".pbm", ".pgm"}
    | {".png", ".pnm", ".ppm", ".tif", ".tiff", ".webp"}
    | {".heic", ".heif"}
)
# Pillow reads more, but hands some formats (EPS) to other programs.
FORMATS = ("JPEG", "PNG", "WEBP", "BMP", "GIF", "TIFF", "PPM", "JPEG2000", "AVIF", "HEIF")


class Unreadable(Exception):
    """One image is skipped. The message is a short phrase that says why."""


class NamedBytes(bytes):
    """A file's content, with the name that a table or an archive stores beside it."""

    name: str | None

    @classmethod
    def of(cls, content: bytes, name: object) -> "NamedBytes":
        named = cls(content)
        named.name = name if isinstance(name, str) else None
        return named


@dataclass(frozen=True, eq=False)
class Deep:
    """A 16-bit grey image. Scanners and cameras often use fewer bits, and do not say how many."""

    values: np.ndarray

    @property
    def bits(self) -> int:
        return next(bits for bits in DEPTHS if self.values.max() < 2**bits)

    def image(self, bits: int) -> Image.Image:
        top = 2 ** max(bits, self.bits) - 1
        return Image.fromarray((self.values * (255 / top)).round().astype(np.uint8))


Ready = bytes | Path | Image.Image | Tensor | np.ndarray | Unreadable
Item = Ready | Callable[[], Ready]
"""A function is called on a decoding thread, so that downloads overlap."""


def decode(item: Item, preprocessing: Preprocessing | None) -> Tensor | Deep | Unreadable:
    """CHW: float32 for float input that needs no resizing, else uint8.

    Without preprocessing, the image keeps its size and is grey or RGB as it came.
    """
    return found[0] if isinstance(found := views(item, [preprocessing]), list) else found


def views(item: Item, wanted: Sequence[Preprocessing | None]) -> list[Tensor] | Deep | Unreadable:
    """As `decode` for each preprocessing, though the file is decoded once."""
    try:
        ready = item() if callable(item) else item
        if isinstance(ready, Unreadable):
            return ready
        if isinstance(ready, Tensor | np.ndarray):
            return [_from_array(as_chw(ready), own) for own in wanted]
        image = _flattened(_opened(ready))
    except Unreadable as reason:
        return reason
    if isinstance(image, Deep):
        return image
    return [(own or Preprocessing(len(image.getbands()), None)).from_image(image) for own in wanted]


def as_file(item: Item) -> bytes | Unreadable:
    """The image's own file, or a PNG of pixels that have none."""
    ready = item() if callable(item) else item
    if isinstance(ready, bytes):
        return bytes(ready)
    if isinstance(ready, Path) and ready.is_file():
        return ready.read_bytes()
    if isinstance(pixels := decode(ready, None), Unreadable):
        return pixels
    if isinstance(pixels, Deep):
        values = pixels.values.astype(np.uint16)
    else:
        pixels = (pixels * 255).round().byte() if pixels.is_floating_point() else pixels
        values = pixels.permute(1, 2, 0).squeeze(2).numpy()
    Image.fromarray(values).save(buffer := io.BytesIO(), "PNG", compress_level=1)
    return buffer.getvalue()


def name_of(item: Item) -> str | None:
    """The file that an item comes from, if it tells."""
    if isinstance(item, Path):
        return str(item)
    return item.name if isinstance(item, NamedBytes) else None


def looks_like_image(path: Path) -> bool:
    """Judges a file without a suffix by its first bytes."""
    try:
        with Image.open(path, formats=_formats()):
            return True
    except Exception:
        return False


def as_chw(array: Any) -> Tensor:
    """One image, HW, CHW or HWC, as uint8 or as float32 in [0, 1]."""
    try:
        image = array if torch.is_tensor(array) else torch.from_numpy(np.array(array, order="C"))
    except (TypeError, ValueError):
        raise Unreadable("not an array of numbers") from None
    image = image.detach().cpu()
    if image.ndim == 2:
        image = image[None]
    elif image.ndim == 3 and image.shape[0] not in (1, 3):
        image = image.permute(2, 0, 1)
    if image.ndim != 3 or image.shape[0] not in (1, 3) or not image.numel():
        raise DataError(
            f"An image has the shape {tuple(np.shape(array))}. "
            "Pass images as (1 or 3, height, width)."
        )
    _check_pixels(*image.shape[1:])
    if image.dtype == torch.uint8:
        return image
    top = 1 if image.is_floating_point() or image.dtype == torch.bool else 255
    image = image.float()
    low, high = (value.item() for value in image.aminmax())
    if not np.isfinite([low, high]).all():
        raise Unreadable("holds NaN or infinity")
    if low < -1e-3 or high > top + 1e-3:
        raise DataError(
            f"An image holds values from {low:.3g} to {high:.3g}. Pass floats in [0, 1] or uint8, "
            "without normalisation: hubscan applies the model's own, or the mean and std you give."
        )
    return image.clamp(0, 1) if top == 1 else image.byte()


def _from_array(image: Tensor, preprocessing: Preprocessing | None) -> Tensor:
    if preprocessing is None:
        return image
    if image.is_floating_point() and preprocessing.size in (None, image.shape[1:]):
        return preprocessing.from_tensor(image[None])[0]
    pixels = image if image.is_floating_point() else image / 255
    return (preprocessing.from_tensor(pixels[None])[0] * 255).round_().byte()


def _formats() -> list[str]:
    Image.init()
    return [name for name in FORMATS if name in Image.OPEN]


def _check_pixels(height: int, width: int) -> None:
    if height * width > MAX_PIXELS:
        raise Unreadable(f"over the limit of {MAX_PIXELS:,} pixels")


def _opened(source: bytes | Path | Image.Image) -> Image.Image:
    """Decoded and upright. Pillow's plugins raise nearly any exception on a damaged file."""
    try:
        if isinstance(source, Image.Image):
            return _loaded(source)
        if isinstance(source, Path) and not source.is_file():
            raise Unreadable("no such file")
        size = source.stat().st_size if isinstance(source, Path) else len(source)
        if size > MAX_FILE_BYTES:
            raise Unreadable(TOO_LARGE)
        with source.open("rb") if isinstance(source, Path) else io.BytesIO(source) as file:
            if file.read(64).startswith(LFS_POINTER):
                raise Unreadable("a Git LFS pointer; run `git lfs pull`")
            return _loaded(Image.open(file, formats=_formats()))
    except (Unreadable, HubscanError):
        raise
    except (Image.DecompressionBombError, Image.DecompressionBombWarning):
        raise Unreadable(f"over the limit of {MAX_PIXELS:,} pixels") from None
    except UnidentifiedImageError:
        raise Unreadable("empty, or in no known image format") from None
    except PermissionError:
        raise Unreadable("permission denied") from None
    except Exception:
        raise Unreadable("damaged or truncated") from None


def _loaded(image: Image.Image) -> Image.Image:
    _check_pixels(*image.size)
    image.load()
    if not image.width * image.height:
        raise Unreadable("has no pixels")
    with suppress(Exception):  # broken EXIF data does not spoil the pixels
        if image.getexif().get(0x0112, 1) != 1:
            return ImageOps.exif_transpose(image)
    return image


def _flattened(image: Image.Image) -> Image.Image | Deep:
    """8-bit grey or RGB, with transparency laid over white."""
    if image.mode == "F" or image.mode.startswith("I"):
        return _rescaled(image)
    mode = "L" if image.mode in ("1", "L", "LA", "La") else "RGB"
    try:
        if image.has_transparency_data:
            white = Image.new("RGBA", image.size, "white")
            image = Image.alpha_composite(white, image.convert("RGBA"))
        return image if image.mode == mode else image.convert(mode)
    except ValueError:
        raise Unreadable(f"in the colour mode {image.mode}") from None


def _rescaled(image: Image.Image) -> Image.Image | Deep:
    """Pillow's own conversion clips deep images at 255."""
    values = np.asarray(image, dtype=np.float32)
    top = 1 if image.mode == "F" else 65535
    if not (values.min() >= 0 and values.max() <= top):
        raise Unreadable(f"holds values outside 0 to {top}")
    return Image.fromarray((values * 255).round().astype(np.uint8)) if top == 1 else Deep(values)
