"""The robot's outline on the floor. Points are complex numbers in its own frame, in metres."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError

MAX_CORNERS, MAX_RADIUS = 64, 10.0
#: Metres between the outline's samples: less than a shin is wide.
_SPACING = 0.08


class Outline(NamedTuple):
    """Samples along the edge. A corner comes twice, once with each side's normal."""

    points: Array
    normals: Array  # outwards, of length 1


@dataclass(frozen=True)
class Footprint:
    """A simple polygon whose corners run anticlockwise, or else a disc of `radius` about the origin."""

    corners: tuple[complex, ...] = ()
    radius: float = 0.0

    @classmethod
    def polygon(cls, corners: str | Sequence[Sequence[float]]) -> "Footprint":
        """From (x, y) pairs in either direction, or Nav2's text for them. Raises InputError if they bound no robot."""
        try:
            pairs = json.loads(corners) if isinstance(corners, str) else corners
            points = np.array([complex(x, y) for x, y in pairs])
        except (TypeError, ValueError):
            raise InputError("a footprint is a list of [x, y] corners, such as [[0.4, 0.3], [0.4, -0.3], …]") from None
        points = points[points != np.roll(points, -1)]  # some repeat the first corner at the end
        if not 3 <= len(points) <= MAX_CORNERS:
            raise InputError(f"a footprint has from 3 to {MAX_CORNERS} corners, not {len(points)}")
        if not (np.abs(points) <= MAX_RADIUS).all():
            raise InputError(f"a footprint's corners are in metres, and within {MAX_RADIUS:g} m of the robot's origin")
        sides = np.roll(points, -1) - points
        left_of = (sides.conj()[:, None] * (points - points[:, None])).imag  # (sides, corners)
        straddles = left_of * np.roll(left_of, -1, axis=1) < -1e-12
        if (straddles & straddles.T).any():
            raise InputError("the footprint's sides cross each other; list its corners in order round the robot")
        is_anticlockwise = (points.conj() * sides).imag.sum() > 0
        footprint = cls(tuple((points if is_anticlockwise else points[::-1]).tolist()))
        if footprint.inscribed_radius <= 0:
            raise InputError("the footprint does not enclose [0, 0], the origin of the robot's frame")
        return footprint

    @cached_property
    def circumscribed_radius(self) -> float:
        return max(map(abs, self.corners), default=self.radius)

    @cached_property
    def inscribed_radius(self) -> float:
        return -float(self.clearance(np.zeros(1, dtype=complex))[0])

    @cached_property
    def outline(self) -> Outline:
        if not self.corners:
            count = 4 * max(math.ceil(math.pi / 2 * self.radius / _SPACING), 3)
            normals = np.exp(1j * np.linspace(0, math.tau, count, endpoint=False))
            return Outline(self.radius * normals, normals)
        starts, directions, lengths = self._sides
        counts = np.ceil(lengths / _SPACING).astype(int) + 1
        metres = np.concatenate([np.linspace(0, length, count) for length, count in zip(lengths, counts, strict=True)])
        directions = np.repeat(directions, counts)
        return Outline(np.repeat(starts, counts) + directions * metres, -1j * directions)

    def clearance(self, points: Array) -> Array:
        """Each point's distance from the outline, negative inside it."""
        if not self.corners:
            return np.asarray(np.abs(points) - self.radius)
        if self._box:  # several times as fast
            centre, half = self._box
            x, y = np.abs(points.real - centre.real) - half.real, np.abs(points.imag - centre.imag) - half.imag
            return np.asarray(np.sqrt(np.maximum(x, 0) ** 2 + np.maximum(y, 0) ** 2) + np.minimum(np.maximum(x, y), 0))
        _, inwards, beyond = self._by_side(points)
        distances = np.sqrt((beyond**2 + inwards**2).min(axis=0))
        if self._is_convex:
            is_inside = inwards.min(axis=0) > 0
        else:  # a ray along x crosses the outline an odd number of times
            heights = np.array(self.corners).imag[:, None]
            is_above = points.imag.ravel() >= heights
            crosses = (is_above != np.roll(is_above, -1, axis=0)) & ((inwards > 0) == is_above)
            is_inside = crosses.sum(axis=0) % 2 == 1
        return np.where(is_inside, -distances, distances).reshape(points.shape)

    def nearest(self, points: Array) -> Array:
        """The point of the footprint that is nearest to each, which for one inside is itself."""
        if not self.corners:
            return np.asarray(np.minimum(np.abs(points), self.radius) * np.exp(1j * np.angle(points)))
        if self._box:
            centre, half = self._box
            low, high = centre - half, centre + half
            nearest = points.real.clip(low.real, high.real) + 1j * points.imag.clip(low.imag, high.imag)
            return np.asarray(nearest)
        (starts, directions, _), (along, inwards, beyond) = self._sides, self._by_side(points)
        side, each = (beyond**2 + inwards**2).argmin(axis=0), np.arange(points.size)
        on_outline = (starts[side] + directions[side] * (along - beyond)[side, each]).reshape(points.shape)
        return np.where(self.clearance(points) > 0, on_outline, points)

    @cached_property
    def _sides(self) -> tuple[Array, Array, Array]:
        """The start, direction and length of each."""
        starts = np.array(self.corners)
        sides = np.roll(starts, -1) - starts
        return starts, sides / np.abs(sides), np.abs(sides)

    @cached_property
    def _box(self) -> tuple[complex, complex] | None:
        """The centre and the half sides, of a rectangle along the axes."""
        xs, ys = (sorted({getattr(corner, part) for corner in self.corners}) for part in ("real", "imag"))
        if not (len(self.corners) == 4 and len(xs) == len(ys) == 2):
            return None
        return complex(sum(xs), sum(ys)) / 2, complex(xs[1] - xs[0], ys[1] - ys[0]) / 2

    @cached_property
    def _is_convex(self) -> bool:
        directions = self._sides[1]
        return bool(((np.roll(directions, -1) / directions).imag > -1e-9).all())

    def _by_side(self, points: Array) -> tuple[Array, Array, Array]:
        """Each is (sides, points): the metres along a side, to its left, and past its nearer end."""
        starts, directions, lengths = (column[:, None] for column in self._sides)
        local = (points.ravel() - starts) * directions.conj()
        along = local.real
        return along, local.imag, along - np.minimum(np.maximum(along, 0), lengths)
