"""From the fields of a ROS image, raw or compressed, to its pixels. Nothing here needs ROS."""

from typing import Any, NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError, MissingExtraError
from deepdecs_ros.perception.picture_files import decode_picture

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
        """Whether the encoding says that these are brightnesses: grey, or red, green, blue and perhaps alpha."""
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
        raise InputError(f"the compressed image's format '{description}' is not that of a grey or colour picture")
    try:
        pixels = decode_picture(bytes(data))
    except (InputError, MissingExtraError) as error:
        raise InputError(f"the compressed image ('{description}'): {error}") from None
    if original in _UNNAMED:
        return CameraFrame(pixels[..., ::-1], original)  # back into the order that OpenCV was given
    if pixels.dtype.kind != "u":
        return CameraFrame(pixels.astype(np.float32), "32FC1")
    if "compressed rgb" in packing:
        pixels = pixels[..., ::-1]
    return CameraFrame(pixels, f"{'mono' if pixels.shape[-1] == 1 else 'rgb'}{8 * pixels.itemsize}")
