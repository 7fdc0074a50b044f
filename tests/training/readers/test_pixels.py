"""Deep, turned, damaged and huge image files."""

import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from torch_nemo.training.readers.images import read_images
from torch_nemo.training.readers.pixels import upright_shape

RAMP = np.arange(0, 240, 5, np.uint8).reshape(4, 12)


def read(*names, channels=1):
    return read_images([Path(name) for name in names], [channels, 4, 12]).numpy().astype(int)


@pytest.mark.parametrize("white", [255, 4095, 65535])
@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_deep_images_keep_their_levels_and_their_relative_brightness(white, suffix):
    for name, share in (("bright", 1), ("dark", 0.2)):
        Image.fromarray((RAMP * (share * white / 255)).round().astype(np.uint16)).save(f"{name}.{suffix}")
    assert read(f"bright.{suffix}", f"dark.{suffix}")[:, 0].tolist() == [RAMP.tolist(), (RAMP // 5).tolist()]


def test_a_deep_colour_image_keeps_its_low_bytes():
    def chunk(kind, content):
        return (
            struct.pack(">I", len(content)) + kind + content + struct.pack(">I", zlib.crc32(kind + content))
        )

    rows = b"".join(b"\0" + row.repeat(3).astype(">u2").tobytes() for row in RAMP)
    header = chunk(b"IHDR", struct.pack(">IIBBBBB", 12, 4, 16, 2, 0, 0, 0))
    Path("a.png").write_bytes(
        b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", zlib.compress(rows)) + chunk(b"IEND", b"")
    )
    assert read("a.png", channels=3)[0].tolist() == [RAMP.tolist()] * 3


def test_white_is_zero_and_transparency_in_16_bits():
    deep = Image.fromarray(RAMP.astype(np.uint16) * 257)
    deep.save("inverse.tif", tiffinfo={262: 0})
    deep.save("clear.png")
    # An old Pillow cannot write the transparent value, so its chunk goes in by hand, after the header.
    png, chunk = Path("clear.png").read_bytes(), b"tRNS" + struct.pack(">H", 5 * 257)
    framed = struct.pack(">I", 2) + chunk + struct.pack(">I", zlib.crc32(chunk))
    Path("clear.png").write_bytes(png[:33] + framed + png[33:])
    assert read("inverse.tif")[0, 0].tolist() == (255 - RAMP).tolist()
    assert read("clear.png")[0, 0].tolist() == np.where(RAMP == 5, 255, RAMP).tolist()


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_a_turned_tiff_is_upright_at_its_size(dtype):
    Image.fromarray(np.rot90(RAMP).astype(dtype)).save("turned.tif", tiffinfo={274: 6})
    assert upright_shape(Path("turned.tif")) == (1, 4, 12)
    assert read("turned.tif")[0, 0].tolist() == RAMP.tolist()


def test_a_mistyped_exif_tag_is_overlooked():
    """The resolution, which must be a fraction, is text."""
    entries = struct.pack("<HHIHH", 274, 3, 1, 6, 0) + struct.pack("<HHI4s", 282, 2, 4, b"abc\0")
    exif = b"Exif\0\0II*\0" + struct.pack("<IH", 8, 2) + entries + bytes(4)
    Image.fromarray(np.rot90(RAMP)).save("photo.jpg", exif=exif, quality=100)
    assert np.abs(read("photo.jpg")[0, 0] - RAMP).max() <= 2


def test_a_photo_of_108_megapixels():
    Image.new("L", (12_000, 9_000), 70).save("huge.jpg")
    assert upright_shape(Path("huge.jpg")) == (1, 9_000, 12_000) and (read("huge.jpg") == 70).all()
