"""Detecting a camera that keeps publishing but no longer sees: its frames are flat, or identical."""

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError

#: Brightness levels of 255 that the noise of a covered or saturated sensor may span.
_FLAT_LEVELS = 4
#: A driver may repeat a frame now and then, and a lone input is no stream.
_MIN_FLAT_FRAMES, _MIN_FROZEN_FRAMES = 2, 3
_SAMPLES_PER_SIDE = 16


class CameraCheck:
    """Sensor noise makes a real camera's frames differ even in a static scene. So frames that stay identical for
    `timeout` seconds are frozen.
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
