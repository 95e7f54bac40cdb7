import numpy as np
import pytest
import torch
from PIL import Image

from hubscan.data import decode as decoding
from hubscan.data.decode import Unreadable, decode
from hubscan.data.load import load_reference, open_source
from hubscan.errors import DataError
from hubscan.models.preprocessing import Preprocessing
from tests.support.pictures import claiming, encoded, png, write

RGB = Preprocessing(3, None)
PIXELS = np.random.default_rng(0).integers(0, 256, (6, 4, 3), dtype=np.uint8)


def decoded(image, format="PNG", **options):
    return decode(encoded(image, format, **options), RGB).permute(1, 2, 0).numpy()


@pytest.mark.parametrize(
    ("mode", "format"),
    [("L", "PNG"), ("1", "PNG"), ("P", "GIF"), ("RGBA", "PNG"), ("CMYK", "TIFF")],
)
def test_every_mode_gives_the_colours_shown(mode, format):
    image = Image.fromarray(PIXELS).convert(mode)
    np.testing.assert_array_equal(decoded(image, format), image.convert("RGB"))


def test_transparency_is_laid_over_white():
    for mode in ("RGBA", "LA"):
        assert (decoded(Image.new(mode, (2, 2))) == 255).all()
    assert (decoded(Image.new("P", (2, 2)), transparency=0) == 255).all()


@pytest.mark.parametrize("bits", [8, 10, 12, 14, 16])
@pytest.mark.parametrize("format", ["PNG", "TIFF"])
def test_deep_grey_is_read_at_the_depth_that_the_set_uses(bits, format, tmp_path):
    greys = [PIXELS[..., 0], PIXELS[..., 1] // 20]
    for number, grey in enumerate(greys):
        deep = Image.fromarray((grey / 255 * (2**bits - 1)).round().astype(np.uint16))
        write(tmp_path, {f"{number}.{format}": encoded(deep, format)})
    reference = load_reference(tmp_path, RGB, ("a", "b"))
    found = reference.pixels(reference.source_rows.argsort())[:, 1] * 255
    np.testing.assert_array_equal(found.round(), greys)
    assert any(f"use {bits} bits" in note for note in reference.summary.notes) == (bits < 16)
    with open_source(tmp_path, RGB) as source:
        np.testing.assert_array_equal(
            (next(source.batches(1, [1])).pixels[0, 0] * 255).round(), greys[1]
        )


def test_float_grey_is_rescaled():
    grey = PIXELS[..., 0]
    np.testing.assert_array_equal(decoded(Image.fromarray(grey / 255), "TIFF")[..., 1], grey)


@pytest.mark.parametrize("dark", [PIXELS // 16, PIXELS / 255 / 255, PIXELS > 127])
def test_images_that_have_lost_their_scale_are_refused(dark):
    images = np.stack([dark] * 3).astype(np.uint8 if dark.dtype == bool else dark.dtype)
    with pytest.raises(DataError, match="almost black"):
        load_reference(images, RGB, ("a", "b"))
    with pytest.raises(DataError, match="almost black"), open_source(images, RGB):
        pass
    assert len(load_reference([*images, PIXELS], RGB, ("a", "b"))) == 4


def test_exif_orientation_is_applied_and_broken_exif_ignored():
    exif = Image.Exif()
    exif[0x0112] = 6
    np.testing.assert_array_equal(decoded(Image.fromarray(np.rot90(PIXELS)), exif=exif), PIXELS)
    np.testing.assert_array_equal(decoded(Image.fromarray(PIXELS), exif=b"Exif\0\0junk"), PIXELS)


@pytest.mark.filterwarnings("ignore::PIL.Image.DecompressionBombWarning")
@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (b"", "empty"),
        (b"<html>", "no known image format"),
        (b"%!PS-Adobe-3.0 EPSF-3.0\n%%BoundingBox: 0 0 9 9\n", "no known image format"),
        (encoded(Image.fromarray(PIXELS))[:70], "truncated"),
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (claiming(9_000, 9_000), "80,000,000 pixels"),
        (claiming(60_000, 60_000), "80,000,000 pixels"),
        (encoded(Image.fromarray(np.float32([[300]])), "TIFF"), "outside 0 to 1"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_says_why(content, reason):
    result = decode(content, RGB)
    assert isinstance(result, Unreadable) and reason in str(result)


def test_an_oversized_file_is_not_opened(tmp_path):
    with (tmp_path / "huge.png").open("wb") as file:
        file.write(png(0))
        file.truncate(decoding.MAX_FILE_BYTES + 1)
    assert "256 MB" in str(decode(tmp_path / "huge.png", RGB))


def test_files_are_stored_as_bytes():
    assert decode(png(1), Preprocessing(1, (4, 4))).dtype == torch.uint8
