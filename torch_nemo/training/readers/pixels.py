"""Read one image file as a viewer shows it: upright, opaque, and with the range of its depth."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from PIL import ExifTags, Image, ImageFile

MAX_PIXELS = 300_000_000

_FORMATS = ("BMP", "GIF", "JPEG", "PNG", "PPM", "TIFF", "WEBP")  # Pillow hands some others to a program.
#: A JPEG with more pixels than this is decoded at a fraction of its size.
_HUGE = 90_000_000
#: The largest values of the depths that cameras and scanners put into 16-bit files.
_WHITE_LEVELS = (255, 1023, 4095, 16383, 65535)
#: What turns an image upright, by its orientation tag.
_TURNS = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}


def read_pixels(file: Path, shape: Sequence[int], white_level: int | None) -> np.ndarray:
    """Bytes of the ``shape`` (channels, height, width). ``white_level`` is for images of over 8 bits."""
    channels, height, width = shape
    with _opened(file) as stored:
        if stored.width * stored.height > _HUGE:
            stored.draft(None, (8 * width, 8 * height))
        image = _in_bytes(file, stored, white_level or _WHITE_LEVELS[-1])
        # Pillow turns a TIFF itself, as it loads the pixels.
        if stored.format != "TIFF" and (turn := _TURNS.get(_orientation(stored))) is not None:
            image = image.transpose(turn)
        if image.has_transparency_data:
            image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
        image = image.convert("L" if channels == 1 else "RGB").resize(
            (width, height), Image.Resampling.BILINEAR
        )
    return np.atleast_3d(np.asarray(image)).transpose(2, 0, 1)


def upright_shape(file: Path) -> tuple[int, int, int]:
    """An image's channels (1 or 3), height and width."""
    with _opened(file) as image:
        width, height = image.size
        if image.format == "TIFF":  # Whether its size has been swapped already depends on Pillow's version.
            width, height = (
                _tag(image, tag) for tag in (ExifTags.Base.ImageWidth, ExifTags.Base.ImageLength)
            )
        if _orientation(image) >= 5:
            width, height = height, width
        return 1 if image.mode != "P" and Image.getmodebase(image.mode) == "L" else 3, height, width


def find_white_level(files: Sequence[Path]) -> int | None:
    """The least depth that holds all values of the 16-bit images among ``files``; None if there are none.

    All images share it, so that a darker one stays darker.
    """
    most = -1
    for file in files:
        with _opened(file) as image:
            has_12_bits = image.format == "TIFF" and _tag(image, ExifTags.Base.BitsPerSample) == 12
            if (values := _deep_values(file, image)) is not None:
                most = max(most, int(values.filled(0).max()), 4095 * has_12_bits)
    return next((level for level in _WHITE_LEVELS if 0 <= most <= level), None)


@contextmanager
def _opened(file: Path) -> Iterator[ImageFile.ImageFile]:
    usual_limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, MAX_PIXELS // 2  # It refuses twice this.
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)
            warnings.filterwarnings("ignore", "(Possibly )?[Cc]orrupt EXIF|Metadata Warning|Truncated File")
            # Given a path, Pillow would map a raw TIFF into memory, at the wrong size if it is turned.
            with file.open("rb") as stream, Image.open(stream, formats=_FORMATS) as image:
                yield image
    except MemoryError:
        raise
    except Exception as error:  # A damaged file makes Pillow fail in many ways.
        raise ValueError(f"{file} cannot be read as an image ({error}); replace or remove it") from error
    finally:
        Image.MAX_IMAGE_PIXELS = usual_limit


def _tag(image: Image.Image, tag: int) -> Any:
    """A tag's first value. A viewer overlooks tags that it cannot read, and so they count as absent."""
    with suppress(Exception):
        value = image.getexif().get(tag)
        return value[0] if isinstance(value, tuple | bytes) else value
    return None


def _orientation(image: Image.Image) -> int:
    found = _tag(image, ExifTags.Base.Orientation)
    return int(found) if found in _TURNS else 1


def _deep_values(file: Path, image: Image.Image) -> np.ma.MaskedArray | None:
    """The integers of an image of over 8 bits, masked where they are transparent; None for other images."""
    if image.mode.startswith("I"):
        values = np.asarray(image)
        if values.min() < 0 or values.max() > _WHITE_LEVELS[-1]:
            raise ValueError("its pixels are neither 16-bit integers nor floats in [0, 1]")
        return np.ma.MaskedArray(values, values == image.info.get("transparency", -1))
    low_bytes = _low_bytes(file) if image.mode == "RGB" and image.format in ("PNG", "TIFF") else None
    if low_bytes is None:
        return None
    values = 256 * np.asarray(image, np.uint16) + low_bytes
    clear = (values == image.info.get("transparency", -1)).all(-1, keepdims=True)
    return np.ma.MaskedArray(values, np.broadcast_to(clear, values.shape))


def _low_bytes(file: Path) -> np.ndarray | None:
    """Pillow keeps only the high bytes of 16-bit colours. The other byte order gives the low ones."""
    swapped = {
        "RGB;16B": "RGB;16L",
        "RGB;16L": "RGB;16B",
        "RGB;16N": f"RGB;16{'B' if np.little_endian else 'L'}",
    }
    with _opened(file) as image:
        tiles: list[Any] = []
        for tile in image.tile:
            *place, options = tile
            mode, *rest = options if isinstance(options, tuple) else (options,)
            if mode not in swapped:
                return None
            fields: Any = (*place, (swapped[mode], *rest) if rest else swapped[mode])
            tiles.append(type(tile)(*fields) if hasattr(tile, "_fields") else fields)
        image.tile = tiles
        return np.asarray(image)


def _in_bytes(file: Path, image: Image.Image, white_level: int) -> Image.Image:
    """The image with 8 bits a channel. Pillow's own conversion would clip deeper pixels."""
    # Pillow inverts such an image only if it has 8 bits or fewer.
    white_is_zero = image.format == "TIFF" and _tag(image, ExifTags.Base.PhotometricInterpretation) == 0
    if image.mode == "F":
        shares: Any = np.ma.MaskedArray(np.asarray(image))
        if not ((shares >= 0) & (shares <= 1)).all():
            raise ValueError("its pixels are neither 16-bit integers nor floats in [0, 1]")
    elif (values := _deep_values(file, image)) is not None:
        shares = (values / white_level).clip(max=1)
    else:
        image.load()
        return image
    shares = (1 - shares if white_is_zero else shares).filled(1)
    return Image.fromarray((255 * shares).round().astype(np.uint8))
