"""Decoding picture files. Test sets and compressed camera frames both come through here, so they read alike."""

import io
import re
from typing import Any

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.installation import require

_GREY_MODES = {"1", "L", "LA", "I", "F", "I;16", "I;16B", "I;16L", "I;16N"}
# Only formats that hold plain pixels: Pillow hands some of the others, such as EPS, to an outside program.
_FORMATS = ("PNG", "JPEG", "BMP", "TIFF", "PPM", "GIF", "WEBP", "TGA", "JPEG2000", "AVIF")
_DEEP_COLOUR = re.compile(r"(RGB[AX]?|LA);16([BLN])")


def decode_picture(content: bytes) -> Array:
    """(height, width, 1 or 3): grey or RGB, at the file's own depth, upright as a viewer shows it, without alpha."""
    pillow = require("PIL.Image")
    try:
        layout = _deep_colour_layout(_opened(content))
        pixels = _deep_colour(content, *layout) if layout else _plain(_opened(content))
    except (OSError, ValueError, SyntaxError, EOFError, pillow.DecompressionBombError):
        raise InputError("not a picture that can be read") from None
    return np.atleast_3d(pixels)


def _opened(content: bytes) -> Any:
    pillow = require("PIL.Image")
    pillow.init()
    return pillow.open(io.BytesIO(content), formats=[name for name in _FORMATS if name in pillow.OPEN])


def _upright(picture: Any) -> Any:
    """Cameras store the sensor's rows, and an EXIF tag that says how to turn them."""
    return require("PIL.ImageOps").exif_transpose(picture)


def _plain(picture: Any) -> Array:
    mode, sixteen_bits = picture.mode, picture.mode.startswith("I;16") or picture.format in ("PNG", "PPM")
    picture = _upright(picture)
    if mode not in _GREY_MODES:
        return np.asarray(picture.convert("RGB"))
    if mode.startswith("I") and sixteen_bits:
        return np.asarray(picture).astype(np.uint16)
    return np.asarray(picture if mode in ("I", "F") else picture.convert("L"))


def _deep_colour_layout(picture: Any) -> tuple[str, str] | None:
    """The channels and byte order of a file with 16 bits a channel that Pillow would cut to 8."""
    if picture.mode in _GREY_MODES or not picture.tile:
        return None
    arguments = _decoder_arguments(picture.tile[0])
    found = _DEEP_COLOUR.fullmatch(str(arguments[0]))
    if found:
        return found[1], found[2]
    deep_ppm = picture.format == "PPM" and picture.tile[0][0] != "raw" and arguments[-1] > 255
    deep_tiff = picture.format == "TIFF" and np.max(picture.tag_v2.get(258, 8)) > 8  # BitsPerSample
    if deep_ppm or deep_tiff:
        raise InputError(f"this kind of 16-bit colour {picture.format} cannot be read at its depth; save it as PNG")
    return None


def _deep_colour(content: bytes, channels: str, byte_order: str) -> Array:
    """Pillow keeps each value's high byte. Told the opposite byte order, it keeps the low one."""
    if channels == "LA":
        both = _unpacked_as(content, "RGBA")  # the four bytes of a pixel, as they stand
        return both[..., 0] << 8 | both[..., 1]
    big_endian = byte_order == "B" or (byte_order == "N" and not np.little_endian)
    high, low = (_unpacked_as(content, f"{channels};16{order}") for order in ("BL" if big_endian else "LB"))
    return (high << 8 | low)[..., :3]


def _unpacked_as(content: bytes, raw_mode: str) -> Array:
    picture, tiles = _opened(content), []
    for tile in picture.tile:
        arguments = raw_mode if isinstance(tile[3], str) else (raw_mode, *tile[3][1:])
        # Tiles are plain tuples before Pillow 11.
        tiles.append(tile._replace(args=arguments) if hasattr(tile, "_replace") else (*tile[:3], arguments))
    picture.tile = tiles
    return np.asarray(_upright(picture)).astype(np.uint16)


def _decoder_arguments(tile: Any) -> tuple[Any, ...]:
    return tile[3] if isinstance(tile[3], tuple) else (tile[3],)
