"""What the test set's pixels meant, and making a camera's frames mean the same."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.perception.camera_frames import CameraFrame

_WORDS = {"uint8": "8-bit", "uint16": "16-bit", "float32": "floating-point"}
# What black and white become in the usual ways to store 8-bit pictures as floating-point numbers.
_USUAL_LEVELS = ([0.0, 1.0], [-1.0, 1.0], [0.0, 255.0])
# A frame whose scale is in doubt may be this many times dimmer than the dimmest test picture.
_DIMMER = 4


@dataclass(frozen=True)
class PixelFormat:
    """The pictures that a network was measured on."""

    depth: str  # a key of _WORDS
    channels: str  # "grey", "rgb", "bgr", "rgba", "bgra", or "other" for two channels
    range: list[float]  # the least and the greatest value
    dimmest: float  # the least of the pictures' peaks, among those that are not all zero
    levels: list[float] | None  # the values of black and white, if they are known

    @classmethod
    def measure(cls, batches: Iterable[Array], *, order: str, levels: list[float] | None = None) -> "PixelFormat":
        """From batches (n, height, width, channels) whose colours are in `order`. `levels` is the user's word."""
        low, high, dimmest, depth, count = np.inf, -np.inf, np.inf, "float32", 1
        possible = list(_USUAL_LEVELS)
        for batch in batches:
            depth, count = batch.dtype.name if batch.dtype.name in _WORDS else "float32", batch.shape[-1]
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
        return f"{_WORDS[self.depth]} {self.channels} pictures with values from {self.range[0]:g} to {self.range[1]:g}"

    def convert(self, frame: CameraFrame) -> Array:
        """The frame as the test set would hold it. Raises InputError where that would take a guess."""
        try:
            pixels = self._at_depth(self._in_order(frame), frame.named)
            # Eight bits always span black to white; sixteen may hold fewer, and floating point anything.
            sure_of_scale = frame.pixels.dtype == np.uint8 or frame.pixels.dtype.name == self.depth == "uint16"
            self._check_range(pixels, sure_of_scale=sure_of_scale)
        except InputError as cause:
            raise InputError(f"the {frame.encoding} frame {cause}, and the bundle was measured on {self}") from None
        return pixels if self.depth == "float32" or pixels.dtype.name == self.depth else np.rint(pixels)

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
