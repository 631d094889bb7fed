"""Scans, placed in the fixed frame."""

import math
from typing import NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array

#: In metres and in radians.
_STANDING = 1e-3


class Scans(NamedTuple):
    """One scan for each scene. Beams go anticlockwise."""

    ranges: Array  # (scenes, beams) float32; infinite where nothing came back, and 0 where the view is blocked
    origins: Array  # (scenes,) the lidar's place
    first_angles: Array  # (scenes,) the direction of beam 0
    step: float  # radians from one beam to the next
    range_max: float
    sweep: float = 0.0  # seconds from the first beam to the last

    @property
    def beams(self) -> int:
        return int(self.ranges.shape[1])

    @property
    def is_all_round(self) -> bool:
        return (self.beams + 1.5) * self.step >= math.tau

    def only(self, kept: Array | slice) -> "Scans":
        """The scenes that `kept` picks."""
        return self._replace(ranges=self.ranges[kept], origins=self.origins[kept], first_angles=self.first_angles[kept])

    def has_beams_of(self, other: "Scans") -> bool:
        return (self.beams, self.step, self.range_max) == (other.beams, other.step, other.range_max)

    def ranges_towards(self, directions: Array) -> Array:
        """The first scene's range in each of the directions, which are angles. NaN where it has no beam."""
        beams = ((directions - self.first_angles[0] + self.step / 2) % math.tau / self.step).astype(np.int64)
        return np.where(beams < self.beams, self.ranges[0, np.minimum(beams, self.beams - 1)], np.nan)

    def stands_as(self, other: "Scans") -> bool:
        """Whether no lidar has moved or turned between the two."""
        moved, turned = np.abs(self.origins - other.origins), angle_between(self.first_angles, other.first_angles)
        return bool(np.maximum(moved, turned).max(initial=0) < _STANDING)

    def polar(self, scenes: Array, points: Array) -> tuple[Array, Array]:
        """Each point's distance from its scene's lidar, and the beam that it lies on, as a fraction.

        A point out of view has a beam below 0 or past the last, whichever is nearer.
        """
        offsets = points - self.origins[scenes]
        middle = (self.beams - 1) / 2
        from_middle = np.arctan2(offsets.imag, offsets.real) - self.first_angles[scenes] - middle * self.step
        from_middle -= math.tau * np.rint(from_middle / math.tau)
        return np.abs(offsets), middle + from_middle / self.step


def angle_between(one: Array, other: Array) -> Array:
    """From 0 to π."""
    return np.asarray(np.abs((one - other + math.pi) % math.tau - math.pi))
