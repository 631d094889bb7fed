"""The part of the floor on which people walk."""

from typing import NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.tracks import Tracks


class Area(NamedTuple):
    left: float
    bottom: float
    right: float
    top: float

    @classmethod
    def of(cls, tracks: Tracks) -> "Area":
        """The box between the 1st and 99th percentiles of where people were."""
        (left, right), (bottom, top) = np.percentile([tracks.positions.real, tracks.positions.imag], [1, 99], axis=1).T
        return cls(float(left), float(bottom), float(right), float(top))

    def holds(self, points: Array) -> Array:
        inside_x = (self.left <= points.real) & (points.real <= self.right)
        return np.asarray(inside_x & (self.bottom <= points.imag) & (points.imag <= self.top))
