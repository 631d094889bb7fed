"""Scans in the fixed frame: their segmentation into pieces, and matching one against another."""

import functools
import math
from typing import NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array, clamp, indices
from deepdecs_ros.mobile.tracks import spread

#: In metres and in radians.
_STANDING = 1e-3


class _ScanFields(NamedTuple):
    #: (scenes, beams) float32. A return; +inf for an empty beam, which is free out to `range_max`; or 0 for an unknown
    #: one, which is invalid or meets the robot's body. A return may lie beyond `range_max`.
    ranges: Array
    origins: Array  # (scenes,) the lidar's place
    first_angles: Array  # (scenes,) the direction of beam 0
    step: float  # radians from one beam to the next
    range_max: float
    sweep: float = 0.0  # seconds from the first beam to the last
    range_min: float = 0.0  # no beam says anything of what is nearer


class Scans(_ScanFields):
    """One scan for each scene. Beams go anticlockwise."""

    @functools.cached_property
    def pieces(self) -> "Pieces":
        """The tracker and the survey share them, so the scans must not change afterwards."""
        return cut(self)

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


#: Neighbouring returns belong together within this many metres, plus the spacing of the beams out there.
_GAP = 0.1
#: A piece goes on past this many beams that bring nothing back, as dark cloth makes some do.
_LOST_BEAMS = 1
#: Two legs in a long coat, in metres.
WIDEST_LEGS = 0.6


class Pieces(NamedTuple):
    """Runs of returns that lie close together. In order of scene and beam. Points are in the fixed frame."""

    # Each of these is (returns,).
    slots: Array  # in the flattened ranges
    points: Array
    # Each of these is (pieces,).
    starts: Array  # among the returns
    sizes: Array
    scenes: Array
    middles: Array  # the mean of the returns
    distances: Array  # of the first return
    widths: Array  # the most that it can be: up to the beams on either side

    def of_returns(self, values: Array) -> Array:
        """A value for each piece → its value for each return."""
        return values.repeat(self.sizes)


def cut(scans: Scans) -> Pieces:
    """The work grows with the number of returns, not of beams."""
    ranges = scans.ranges.ravel()
    slots = indices((ranges < np.inf) & (ranges > 0))
    ranges = ranges[slots]
    scenes = slots // scans.beams
    directions = _fan(scans.beams, scans.step)[slots - scenes * scans.beams] * np.exp(1j * scans.first_angles)[scenes]
    points = scans.origins[scenes] + ranges * directions
    spacings = ranges * scans.step

    is_edge = np.ones(len(slots) + 1, dtype=bool)
    is_edge[1:-1] = (
        (np.abs(ranges[1:] - ranges[:-1]) > _GAP + spacings[1:])
        | (slots[1:] - slots[:-1] > 1 + _LOST_BEAMS)
        | (scenes[1:] != scenes[:-1])
    )
    edges = indices(is_edge)
    starts, sizes = edges[:-1], edges[1:] - edges[:-1]
    middles = np.add.reduceat(points, starts) / sizes
    # The ends of a piece that runs all round a room meet, so its middle return counts too.
    spans = np.abs(points[np.array([edges[1:] - 1, starts + sizes // 2])] - points[starts]).max(axis=0)
    widths = spans + 2 * spacings[starts]
    return Pieces(slots, points, starts, sizes, scenes[starts], middles, ranges[starts], widths)


@functools.lru_cache(maxsize=8)
def _fan(beams: int, step: float) -> Array:
    return np.exp(1j * step * np.arange(beams))


#: Every so many of a wall's returns is used. The wall's direction there is that between its two used neighbours.
_STRIDE = 3
#: In metres: the misfit at which a point's weight is halved, round by round, and the furthest that a partner may be.
_TOLERANCES, _FURTHEST_PARTNER = (0.2, 0.08, 0.04, 0.03, 0.03), 1.0
#: The odometry counts as much as one point, so it stands where the walls say nothing, as along a corridor.
_ODOMETRY_WEIGHT = np.eye(3)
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


def align(pieces: Pieces, origins: Array, earlier: Scans, is_wall: Array, is_landmark: Array) -> Shifts | None:
    """The motion that lays `pieces`, seen from `origins`, on `earlier`; None if no piece is of use.

    Walls fix the whole pose, and other landmarks only the heading. Wheels slip, and stamps are often 0.1 s out, which
    in a turn moves a table 5 m away by half a metre. This is point-to-line ICP with projective association.
    """
    owners, points, normals = _wall_points(pieces, is_wall | is_landmark)
    scenes, fixes_place = pieces.scenes[owners], is_wall[owners]
    if not len(scenes):
        return None
    count = len(origins)
    firsts = indices(np.concatenate([[True], scenes[1:] != scenes[:-1]]))
    fitted = scenes[firsts]
    arms, turns, moves = points - origins[scenes], np.ones(count, dtype=complex), np.zeros(count, dtype=complex)
    for tolerance in _TOLERANCES:
        turned, facing = arms * turns[scenes], normals * turns[scenes]
        gaps = _gaps(earlier, scenes, (origins + moves)[scenes] + turned)
        misfits = (gaps * facing.conj()).real
        weights = (gaps != 0) / (1 + (misfits / tolerance) ** 2) ** 2
        # How each misfit answers to a move along x, along y, and a turn about the lidar; and then the misfit itself.
        rows = np.array([facing.real * fixes_place, facing.imag * fixes_place, (facing * turned.conj()).imag, misfits])
        sums = np.add.reduceat((weights * rows[:3])[:, None] * rows, firsts, axis=2).transpose(2, 0, 1)
        steps = np.linalg.solve(sums[..., :3] + _ODOMETRY_WEIGHT, sums[..., 3:])[..., 0]
        moves[fitted] += steps[:, 0] + 1j * steps[:, 1]
        turns[fitted] *= np.exp(1j * steps[:, 2])
        if np.abs(steps).max() < _SETTLED:
            break
    return Shifts(turns, origins + moves - turns * origins)


def _wall_points(pieces: Pieces, chosen: Array) -> tuple[Array, Array, Array]:
    """Their pieces, places and unit normals."""
    walls = indices(chosen & (pieces.sizes > 2 * _STRIDE))
    owners, strides = spread(np.ones(len(walls), dtype=np.int64), (pieces.sizes[walls] - 1) // _STRIDE)
    used = pieces.starts[walls[owners]] + _STRIDE * strides
    tangents = pieces.points[used + _STRIDE] - pieces.points[used - _STRIDE]
    return walls[owners], pieces.points[used], 1j * tangents / np.abs(tangents)


def _gaps(scans: Scans, scenes: Array, points: Array) -> Array:
    """From each point to the return on its beam; 0 if there is none near it."""
    _, beams = scans.polar(scenes, points)
    beams = clamp(np.rint(beams), 0, scans.beams - 1).astype(np.int64)
    ranges = scans.ranges[scenes, beams]
    ranges[ranges == np.inf] = 0
    gaps = scans.origins[scenes] + ranges * np.exp(1j * (scans.first_angles[scenes] + beams * scans.step)) - points
    return np.asarray(gaps * ((ranges > 0) & (np.abs(gaps) < _FURTHEST_PARTNER)))
