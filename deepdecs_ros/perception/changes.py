"""Small changes to an input that should leave its class as it is."""

from collections.abc import Iterator

import numpy as np

from deepdecs_ros.arrays import Array

_NOISE_DIRECTIONS = 4


def shifted(pictures: Array, axes: list[int], pixels: int) -> Iterator[Array]:
    """Moved each way along each axis. The edge is repeated into the gap."""
    for axis in axes:
        places = np.arange(pictures.shape[axis])
        for step in (pixels, -pixels):
            yield pictures.take(places + step, axis=axis, mode="clip")


def relit(pictures: Array, black: Array, white: Array, share: float) -> Iterator[Array]:
    """Brighter and darker by a share, and never past white. `black` and `white` are inputs of those shades."""
    limit = np.abs(white - black)
    for gain in (1 + share, 1 - share):
        yield black + np.clip((pictures - black) * gain, -limit, limit)


def jittered(inputs: Array, spread: Array, share: float) -> Iterator[Array]:
    """Each value up or down by a share of its spread, in a few patterns that are always the same."""
    # Unlike NumPy's newer generators, this one's stream is frozen, so the robot gets the patterns that were measured.
    signs = np.random.RandomState(0).choice([-1.0, 1.0], (_NOISE_DIRECTIONS, *spread.shape))
    for step in signs * spread * share:
        yield inputs + step
        yield inputs - step
