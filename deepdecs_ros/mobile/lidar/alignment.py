"""Mending the odometry between two scans by the walls that both show.

Wheels slip, and a lidar's stamps are often a tenth of a second out. In a turn that moves a table 5 m away by half a
metre, which looks like walking. This is point-to-line ICP, in which a point's partner is the return on its own beam.
"""

from typing import NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.lidar.pieces import Pieces
from deepdecs_ros.mobile.lidar.scan import Scans
from deepdecs_ros.mobile.tracks import spread

#: A piece this many metres wide is a wall.
_WALL = 0.9
#: Every so many of a wall's returns is used. The wall's direction there is that between its two used neighbours.
_STRIDE = 3
#: In metres: the misfit at which a point's weight is halved, round by round, and the furthest that a partner may be.
_TOLERANCES, _FURTHEST_PARTNER = (0.2, 0.08, 0.04, 0.03, 0.03), 1.0
#: The odometry counts as much as this many points, so it stands where the walls say nothing, as along a corridor.
_ODOMETRY_WEIGHT = 1.0
#: A step of fewer metres and radians than this ends the search.
_SETTLED = 0.01


class Shifts(NamedTuple):
    """A rigid motion for each scene, which takes a point p to `turns` × p + `offsets`. Each field is (scenes,)."""

    turns: Array
    offsets: Array

    def of(self, scenes: Array, points: Array) -> Array:
        return np.asarray(self.turns[scenes] * points + self.offsets[scenes])

    @property
    def inverse(self) -> "Shifts":
        return Shifts(self.turns.conj(), -self.offsets * self.turns.conj())


def align(pieces: Pieces, origins: Array, earlier: Scans, *, wall: float = _WALL) -> Shifts | None:
    """What lays the walls among `pieces`, seen from `origins`, on those of `earlier`. None if there are no walls."""
    scenes, points, normals = _wall_points(pieces, wall)
    if not len(scenes):
        return None
    count = len(origins)
    firsts = np.flatnonzero(np.diff(scenes, prepend=-1))
    arms, turns, moves = points - origins[scenes], np.ones(count, dtype=complex), np.zeros(count, dtype=complex)
    for tolerance in _TOLERANCES:
        turned, facing = arms * turns[scenes], normals * turns[scenes]
        gaps = _gaps(earlier, scenes, (origins + moves)[scenes] + turned)
        misfits = (gaps * facing.conj()).real
        weights = (gaps != 0) / (1 + (misfits / tolerance) ** 2) ** 2
        # How each misfit answers to a move along x, along y, and a turn about the lidar; and then the misfit itself.
        rows = np.column_stack([facing.real, facing.imag, (facing * turned.conj()).imag, misfits])
        sums = np.add.reduceat((weights[:, None] * rows[:, :3])[:, :, None] * rows[:, None, :], firsts)
        steps = np.linalg.solve(sums[..., :3] + _ODOMETRY_WEIGHT * np.eye(3), sums[..., 3:])[..., 0]
        moves[scenes[firsts]] += steps[:, 0] + 1j * steps[:, 1]
        turns[scenes[firsts]] *= np.exp(1j * steps[:, 2])
        if np.abs(steps).max() < _SETTLED:
            break
    return Shifts(turns, origins + moves - turns * origins)


def _wall_points(pieces: Pieces, wall: float) -> tuple[Array, Array, Array]:
    """Their scenes, places and unit normals."""
    walls = np.flatnonzero((pieces.widths > wall) & (pieces.sizes > 2 * _STRIDE))
    owners, strides = spread(np.ones(len(walls), dtype=np.int64), (pieces.sizes[walls] - 1) // _STRIDE)
    used = pieces.starts[walls[owners]] + _STRIDE * strides
    tangents = pieces.points[used + _STRIDE] - pieces.points[used - _STRIDE]
    return pieces.scenes[walls[owners]], pieces.points[used], 1j * tangents / np.abs(tangents)


def _gaps(scans: Scans, scenes: Array, points: Array) -> Array:
    """From each point to the return on its beam; 0 if there is none near it."""
    _, beams = scans.polar(scenes, points)
    beams = np.clip(np.rint(beams), 0, scans.beams - 1).astype(np.int64)
    ranges = np.minimum(scans.ranges[scenes, beams], 2 * scans.range_max)
    gaps = scans.origins[scenes] + ranges * np.exp(1j * (scans.first_angles[scenes] + beams * scans.step)) - points
    return np.asarray(gaps * (np.abs(gaps) < _FURTHEST_PARTNER))
