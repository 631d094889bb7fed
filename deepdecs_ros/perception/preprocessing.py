"""From observations to the network's inputs."""

import math
from dataclasses import dataclass, field

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.installation import require

MAX_CHANNELS = 4
_MAX_RESIZED_PIXELS = 50_000_000


@dataclass(frozen=True)
class Resize:
    """torchvision's `Resize(size)` and then `CenterCrop(crop)`, which on 8-bit images give the very same pixels."""

    size: list[int]  # the shorter side; or height and width; or empty, to crop only
    crop: list[int]  # height and width
    interpolation: str = "bilinear"  # a name in Pillow's `Resampling`

    def __call__(self, images: Array) -> Array:
        """(n, *crop, channels), from (n, height, width, channels)."""
        height, width = self._resized(*images.shape[1:3])
        rows, columns = self.crop
        if height < rows or width < columns or height * width > _MAX_RESIZED_PIXELS:
            raise InputError(
                f"wrong shape: an image of {_spelt(images.shape[1:3])} is resized to {height}×{width}, "
                f"which cannot be cropped to {rows}×{columns}"
            )
        top, left = round((height - rows) / 2), round((width - columns) / 2)
        window = np.s_[top : top + rows, left : left + columns]
        if (height, width) == images.shape[1:3]:
            return np.stack([image[window] for image in images])
        pillow = require("PIL.Image")
        method = getattr(pillow, self.interpolation.upper())

        def resized(plane: Array) -> Array:
            plane = np.ascontiguousarray(plane, np.uint8 if plane.dtype == np.uint8 else np.float32)
            return np.asarray(pillow.fromarray(plane).resize((width, height), method))[window]

        return np.stack([np.dstack([resized(plane) for plane in np.moveaxis(image, -1, 0)]) for image in images])

    def _resized(self, height: int, width: int) -> tuple[int, int]:
        if len(self.size) != 1:
            return (self.size[0], self.size[1]) if self.size else (height, width)
        (short,) = self.size
        return (short, int(short * width / height)) if height <= width else (int(short * height / width), short)


@dataclass(frozen=True)
class Preprocessing:
    """The network's input is the resized observation × scale + offset: one factor, or one per feature or channel."""

    scale: list[float] = field(default_factory=lambda: [1.0])
    offset: list[float] = field(default_factory=lambda: [0.0])
    channels_first: bool = False  # of the network's input; a camera has them last
    planar_rows: bool = False  # an image that comes as one row holds one whole channel after another
    reverse_channels: bool = False  # before scaling: the observation is RGB, and the network takes BGR
    resize: Resize | None = None

    def observation_shape(self, input_shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*input_shape[1:], input_shape[0]) if self.channels_first else input_shape

    def check(self, input_shape: tuple[int, ...]) -> None:
        width = self.observation_shape(input_shape)[-1]
        if not {len(self.scale), len(self.offset)} <= {1, width}:
            raise InputError(f"scale and offset take one number, or one for each of {width} features or channels")

    def images(self, observations: Array, input_shape: tuple[int, ...]) -> Array:
        """(n, height, width, channels): the observations as a camera would send them, before any resizing."""
        if not self.resize:
            arranged = self.arranged(observations, input_shape)
            return arranged if arranged.ndim == 4 else arranged[..., None]
        images = observations[..., None] if observations.ndim == 3 else observations
        if images.ndim == 4 and images.shape[1] <= MAX_CHANNELS < images.shape[3]:
            images = np.moveaxis(images, 1, -1)
        if images.ndim != 4 or min(images.shape[1:3]) < 2:
            raise InputError(f"wrong shape: only images can be resized, and got {_spelt(observations.shape[1:])}")
        return images

    def arranged(self, observations: Array, input_shape: tuple[int, ...]) -> Array:
        """(n, *observation_shape), from observations that have that shape, or the network's own, or are rows."""
        expected = self.observation_shape(input_shape)
        if self.resize:
            observations = self.resize(self.images(observations, input_shape))
            # A grey image counts as equal red, green and blue, as in torchvision's ImageFolder.
            if observations.shape[-1] == 1 and expected[2:] == (3,):
                observations = observations.repeat(3, axis=-1)
        given = observations.shape[1:]
        if math.prod(given) == math.prod(expected):
            is_row = len(_long_axes(given)) <= 1
            if _long_axes(given) == _long_axes(expected) or (is_row and not self.planar_rows):
                return observations.reshape(-1, *expected)
            if is_row or (self.channels_first and given == input_shape):
                return np.moveaxis(observations.reshape(-1, expected[-1], *expected[:-1]), 1, -1)
        other_size = len(given) == len(expected) == 3 and given[2] == expected[2] and min(given[:2]) > 1
        remedy = "; images are resized only with network.resize" if other_size else ""
        raise InputError(f"wrong shape: the network takes {_spelt(expected)} values, and got {_spelt(given)}{remedy}")

    def apply(self, observations: Array, input_shape: tuple[int, ...]) -> Array:
        """(n, *input_shape) float64."""
        return self.scaled(self.arranged(observations, input_shape))

    def scaled(self, values: Array) -> Array:
        """The network's inputs, from observations that are already `arranged`."""
        # A ROS image carries float32 at most, so the test set is rounded in the same way.
        with np.errstate(over="ignore"):
            values = values.astype(np.float32, copy=False)
        if not np.isfinite(values).all():
            raise InputError("the observation holds NaN or infinity")
        if self.reverse_channels:
            values = values[..., ::-1]
        scale, offset = np.array(self.scale), np.array(self.offset)
        if self.channels_first:
            per_channel = (-1, *[1] * (values.ndim - 2))
            values, scale, offset = np.moveaxis(values, -1, 1), scale.reshape(per_channel), offset.reshape(per_channel)
        inputs = np.multiply(values, scale, dtype=float, order="C")
        inputs += offset
        return inputs


def _long_axes(shape: tuple[int, ...]) -> list[int]:
    return [size for size in shape if size != 1]


def _spelt(shape: tuple[int, ...]) -> str:
    return "×".join(map(str, shape)) or "1"
