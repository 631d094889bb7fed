"""Image files and ROS image messages as pixels, in the format of the test set. Nothing here needs ROS.

Test images and compressed camera frames go through the same decoder.
"""

import io
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError, MissingExtraError
from deepdecs_ros.installation import require

_GREY_MODES = {"1", "L", "LA", "I", "F", "I;16", "I;16B", "I;16L", "I;16N"}
# Only formats that hold plain pixels: Pillow hands some of the others, such as EPS, to an outside program.
_FORMATS = ("PNG", "JPEG", "BMP", "TIFF", "PPM", "GIF", "WEBP", "TGA", "JPEG2000", "AVIF")
_DEEP_COLOUR = re.compile(r"(RGB[AX]?|LA);16([BLN])")


def decode_image(content: bytes) -> Array:
    """(height, width, 1 or 3): grey or RGB, at the file's own depth, upright as a viewer shows it, without alpha."""
    pillow = require("PIL.Image")
    try:
        layout = _deep_colour_layout(_opened(content))
        pixels = _deep_colour(content, *layout) if layout else _plain(_opened(content))
    except (OSError, ValueError, SyntaxError, EOFError, pillow.DecompressionBombError):
        raise InputError("not an image that can be read") from None
    return np.atleast_3d(pixels)


def _opened(content: bytes) -> Any:
    pillow = require("PIL.Image")
    pillow.init()
    return pillow.open(io.BytesIO(content), formats=[name for name in _FORMATS if name in pillow.OPEN])


def _upright(image: Any) -> Any:
    """Cameras store the sensor's rows, and an EXIF tag that says how to turn them."""
    return require("PIL.ImageOps").exif_transpose(image)


def _plain(image: Any) -> Array:
    mode, sixteen_bits = image.mode, image.mode.startswith("I;16") or image.format in ("PNG", "PPM")
    image = _upright(image)
    if mode not in _GREY_MODES:
        return np.asarray(image.convert("RGB"))
    if mode.startswith("I") and sixteen_bits:
        return np.asarray(image).astype(np.uint16)
    return np.asarray(image if mode in ("I", "F") else image.convert("L"))


def _deep_colour_layout(image: Any) -> tuple[str, str] | None:
    """The channels and byte order of a file with 16 bits a channel that Pillow would cut to 8."""
    if image.mode in _GREY_MODES or not image.tile:
        return None
    arguments = _decoder_arguments(image.tile[0])
    found = _DEEP_COLOUR.fullmatch(str(arguments[0]))
    if found:
        return found[1], found[2]
    deep_ppm = image.format == "PPM" and image.tile[0][0] != "raw" and arguments[-1] > 255
    deep_tiff = image.format == "TIFF" and np.max(image.tag_v2.get(258, 8)) > 8  # BitsPerSample
    if deep_ppm or deep_tiff:
        raise InputError(f"this kind of 16-bit colour {image.format} cannot be read at its depth; save it as PNG")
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
    image, tiles = _opened(content), []
    for tile in image.tile:
        arguments = raw_mode if isinstance(tile[3], str) else (raw_mode, *tile[3][1:])
        # Tiles are plain tuples before Pillow 11.
        tiles.append(tile._replace(args=arguments) if hasattr(tile, "_replace") else (*tile[:3], arguments))
    image.tile = tiles
    return np.asarray(_upright(image)).astype(np.uint16)


def _decoder_arguments(tile: Any) -> tuple[Any, ...]:
    return tile[3] if isinstance(tile[3], tuple) else (tile[3],)


_COLOURS = {"mono": [0], "rgb": [0, 1, 2], "bgr": [2, 1, 0], "rgba": [0, 1, 2, 3], "bgra": [2, 1, 0, 3]}
# encoding: (element type, where red, green, blue and alpha stand)
_NAMED = {f"{name}{8 * size}": (f"u{size}", order) for name, order in _COLOURS.items() for size in (1, 2)}
_UNNAMED = {
    f"{name}C{channels}": (element, list(range(channels)))
    for name, element in (("8U", "u1"), ("16U", "u2"), ("32F", "f4"))
    for channels in range(1, 5)
}
_ENCODINGS = _NAMED | _UNNAMED


class CameraFrame(NamedTuple):
    pixels: Array  # (height, width, channels)
    encoding: str

    @property
    def named(self) -> bool:
        """Whether the encoding names its colour channels, as `rgb8` does and `8UC3` does not."""
        return self.encoding in _NAMED

    @property
    def opaque(self) -> Array:
        """The pixels without alpha."""
        return self.pixels[..., :3] if self.named else self.pixels


def raw_frame(encoding: str, height: int, width: int, step: int, big_endian: bool, data: Any) -> CameraFrame:
    """The arguments are the fields of a `sensor_msgs/Image`. Rows are `step` bytes apart, so they may be padded."""
    if encoding not in _ENCODINGS:
        raise InputError(f"the image encoding '{encoding}' is not one of {', '.join(_ENCODINGS)}")
    element, order = _ENCODINGS[encoding]
    stored = np.dtype((">" if big_endian else "<") + element)
    row_bytes = width * len(order) * stored.itemsize
    # Only an empty row of features means "nothing nearby"; an empty camera frame is a fault.
    empty_frame = row_bytes * height == 0 and (encoding, height) != ("32FC1", 1)
    if empty_frame or step < row_bytes or len(data) != step * height:
        raise InputError(f"wrong shape: {len(data)} bytes are no {height}×{width} image")
    rows = np.frombuffer(data, np.uint8).reshape(height, step)[:, :row_bytes]
    pixels = np.ascontiguousarray(rows).view(stored).reshape(height, width, len(order)).astype(element, copy=False)
    return CameraFrame(pixels if order == sorted(order) else pixels[..., order], encoding)


def compressed_frame(description: str, data: Any) -> CameraFrame:
    """The arguments are the `format` and `data` of a `sensor_msgs/CompressedImage`.

    The format is "jpeg" or "png" or, from image_transport, like "rgb8; jpeg compressed bgr8": the camera's encoding,
    then the one that OpenCV was given. OpenCV takes whatever it is given for BGR.
    """
    original, separator, packing = (part.strip() for part in description.partition(";"))
    if "compresseddepth" in description.lower() or (separator and original and original not in _ENCODINGS):
        raise InputError(f"the compressed image's format '{description}' is not that of a grey or colour image")
    try:
        pixels = decode_image(bytes(data))
    except (InputError, MissingExtraError) as error:
        raise InputError(f"the compressed image ('{description}'): {error}") from None
    if original in _UNNAMED:
        return CameraFrame(pixels[..., ::-1], original)  # back into the order that OpenCV was given
    if pixels.dtype.kind != "u":
        return CameraFrame(pixels.astype(np.float32), "32FC1")
    if "compressed rgb" in packing:
        pixels = pixels[..., ::-1]
    return CameraFrame(pixels, f"{'mono' if pixels.shape[-1] == 1 else 'rgb'}{8 * pixels.itemsize}")


_WORDS = {"uint8": "8-bit", "uint16": "16-bit", "float32": "floating-point"}
# What black and white become in the usual ways to store 8-bit images as floating-point numbers.
_USUAL_LEVELS = ([0.0, 1.0], [-1.0, 1.0], [0.0, 255.0])
# A frame whose scale is in doubt may be this many times dimmer than the dimmest test image.
_DIMMER = 4


@dataclass(frozen=True)
class PixelFormat:
    """The depth, range and channel order of the test images."""

    depth: str  # a key of _WORDS
    channels: str  # "grey", "rgb", "bgr", "rgba", "bgra", or "other" for two channels
    range: list[float]  # the least and the greatest value
    dimmest: float  # the least of the images' peaks, among those that are not all zero
    levels: list[float] | None  # the values of black and white, if they are known

    @classmethod
    def measure(cls, batches: Iterable[Array], *, order: str, levels: list[float] | None = None) -> "PixelFormat":
        """From batches (n, height, width, channels) in colour `order`. `levels` overrides the detected range."""
        low, high, dimmest, depth, count = np.inf, -np.inf, np.inf, "float32", 1
        possible = list(_USUAL_LEVELS)
        for batch in batches:
            depth, count = batch.dtype.name if batch.dtype.name in _WORDS else "float32", max(count, batch.shape[-1])
            values = batch.reshape(len(batch), -1).astype(np.float32)
            low, high = min(low, float(values.min())), max(high, float(values.max()))
            peaks = np.abs(values).max(axis=1)
            dimmest = min(dimmest, float(peaks[peaks > 0].min(initial=np.inf)))
            possible = [pair for pair in possible if depth == "float32" and _are_8_bit_steps(values, *pair)]
        if depth == "uint8":
            possible = [[0.0, 255.0]]
        elif depth == "uint16" and high >= 2**15:  # with less, they may be 12-bit values, or millimetres
            possible = [[0.0, 65535.0]]
        channels = {1: "grey", 3: order, 4: f"{order}a"}.get(count, "other")
        known = levels or (possible[0] if possible else None)
        return cls(depth, channels, [low, high], dimmest if np.isfinite(dimmest) else 0.0, known)

    def __str__(self) -> str:
        return f"{_WORDS[self.depth]} {self.channels} images with values from {self.range[0]:g} to {self.range[1]:g}"

    def convert(self, frame: CameraFrame) -> Array:
        """The frame as the test set would hold it. Raises InputError where that would take a guess."""
        try:
            pixels = self._at_depth(self._in_order(frame), frame.named)
            # Eight bits always span black to white; sixteen may hold fewer, and floating point anything.
            sure_of_scale = frame.pixels.dtype == np.uint8 or frame.pixels.dtype.name == self.depth == "uint16"
            self._check_range(pixels, sure_of_scale=sure_of_scale)
        except InputError as cause:
            raise InputError(f"the {frame.encoding} frame {cause}, and the bundle was measured on {self}") from None
        if self.depth == "float32" or pixels.dtype.name == self.depth:
            return pixels
        # In the test set's own type, since 8-bit images are resized with rounding.
        return np.rint(pixels).clip(0, np.iinfo(self.depth).max).astype(self.depth)

    def _in_order(self, frame: CameraFrame) -> Array:
        """An encoding such as 8UC3 names no colours, and is taken to be in the test set's order."""
        if not frame.named:
            return frame.pixels
        if self.channels == "grey":
            # There are several ways to make grey of a colour, and the test set does not say which was used.
            if (frame.opaque != frame.pixels[..., :1]).any():
                raise InputError("is in colour")
            return frame.pixels[..., :1]
        if self.channels == "other" or frame.pixels.shape[-1] < len(self.channels):
            raise InputError("has other channels")
        if self.channels == "rgb":
            return frame.opaque
        return frame.pixels[..., ["rgba".index(colour) for colour in self.channels]]

    def _at_depth(self, pixels: Array, named: bool) -> Array:
        if pixels.dtype.name == self.depth:
            return pixels
        if pixels.dtype.kind == "f" or (pixels.dtype == np.uint16 and not named):
            raise InputError("does not say which value is white")
        if self.levels is None:
            raise InputError("cannot be scaled, because the study gives no network.pixel_range")
        black, white = self.levels
        share = pixels / np.iinfo(pixels.dtype).max
        return black + share * (white - black)

    def _check_range(self, pixels: Array, *, sure_of_scale: bool) -> None:
        """Catches a frame on another scale, such as 0 to 255 for 0 to 1, or 12 bits in a 16-bit encoding."""
        least, greatest = float(pixels.min()), float(pixels.max())
        (low, high), peak = self.range, max(-least, greatest)
        slack = max(-low, high)
        too_dim = not sure_of_scale and 0 < peak < self.dimmest / _DIMMER
        if least < low - slack or greatest > high + slack or too_dim:
            raise InputError(f"comes to values from {least:g} to {greatest:g}")


def _are_8_bit_steps(values: Array, black: float, white: float) -> bool:
    steps = (values - black) * (255 / (white - black))
    whole = np.rint(steps)
    return bool(np.abs(steps - whole).max() < 1e-3 and whole.min() >= 0 and whole.max() <= 255)


#: Brightness levels of 255 that the noise of a covered or saturated sensor may span.
_FLAT_LEVELS = 4
#: A driver may repeat a frame now and then, and a lone input is no stream.
_MIN_FLAT_FRAMES, _MIN_FROZEN_FRAMES = 2, 3
_SAMPLES_PER_SIDE = 16


class CameraCheck:
    """Detects a camera that keeps publishing flat or identical frames.

    Sensor noise makes real frames differ even in a static scene, so `timeout` seconds of identical ones are a fault.
    """

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._stamp: int | None = None
        self._digest: int | None = None
        self._changed_at = self._identical = self._flat = 0

    def check(self, pixels: Array, digest: int, stamp: int) -> None:
        """Raises InputError for a faulty camera. `pixels` is (height, width, channels), and `stamp` in nanoseconds."""
        if digest != self._digest or stamp < self._changed_at:
            self._digest, self._changed_at, self._identical = digest, stamp, 0
        is_new, self._stamp = stamp != self._stamp, stamp
        self._identical += is_new
        self._flat = self._flat + is_new if _is_flat(pixels) else 0
        if self._flat >= _MIN_FLAT_FRAMES:
            raise InputError("the camera's image is one flat colour")
        if self._identical >= _MIN_FROZEN_FRAMES and stamp - self._changed_at >= self._timeout * 1e9:
            raise InputError("the camera is frozen: it repeats one image with new stamps; see camera_timeout")


def _is_flat(pixels: Array) -> bool:
    """By the full range, so that one small object on a plain background is not flat. A sample decides most frames."""
    tolerance = _FLAT_LEVELS if pixels.dtype == np.uint8 else 0
    rows, columns = (max(size // _SAMPLES_PER_SIDE, 1) for size in pixels.shape[:2])
    return all((np.ptp(part, axis=(0, 1)) <= tolerance).all() for part in (pixels[::rows, ::columns], pixels))
