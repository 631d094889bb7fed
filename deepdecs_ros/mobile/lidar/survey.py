"""What a lidar's scans show of free space and obstacles, for the free-space layer."""

import math

import numpy as np

from deepdecs_ros.arrays import Array, indices
from deepdecs_ros.mobile.free_space import LEG_MARGIN, WALL_MARGIN, Hazard, Obstacles, Survey, View, obstacle_range
from deepdecs_ros.mobile.lidar.scan import WIDEST_LEGS, Pieces, Scans
from deepdecs_ros.mobile.scenes import Poses
from deepdecs_ros.mobile.world import World

#: Metres. A thinner piece is no leg, and a narrower gap between two valid beams cannot hide one.
_THINNEST_LEG, _THINNEST_HIDDEN_LEG = 0.05, 0.09
#: A return within this many metres of one in the last scan is the same thing.
_SAME_RETURN = 0.05
#: A narrow piece is part of a wall, such as a door's jamb seen end on, if this share of it was so in the last scan.
_WALL_SHARE = 0.8
#: A sector has gone blind if the walls in this share of so many radians vanish from one scan to the next. Walls beyond
#: the third figure, a share of the range, come and go anyway. It has recovered once the fourth shows returns again.
_VANISHED_SHARE, _VANISHED_ANGLE, _RELIABLE_RANGE, _RECOVERED_SHARE = 0.7, math.radians(25), 0.75, 0.3
#: After this many seconds, the last scan says nothing of what the next should show.
_LONGEST_PAUSE = 1.0
_NEIGHBOURS = np.array([[-1], [0], [1]])


class Surveyor:
    """For one lidar on each scene's robot. Give it every scan, in order."""

    def __init__(self, world: World) -> None:
        self._range, self._is_indoors = obstacle_range(world), bool(world.walls)
        self._last: Scans | None = None  # in which a wall's range is negative
        self._vanished: Array = np.zeros((0, 0), dtype=bool)  # (scenes, beams)

    def survey(self, seconds: float, robots: Poses, scans: Scans) -> Survey:
        """`scans` came `seconds` after the last."""
        if self._vanished.shape != scans.ranges.shape:
            self._vanished, self._last = np.zeros(scans.ranges.shape, dtype=bool), None
        last = self._last if seconds <= _LONGEST_PAUSE else None
        pieces = scans.pieces
        scenes = pieces.of_returns(pieces.scenes)
        is_near = np.abs(pieces.points - robots.positions[scenes]) < self._range
        is_wall, is_speck = _walls_and_specks(pieces, scenes, is_near, last)
        is_leg = ~is_wall & pieces.of_returns(pieces.widths > _THINNEST_LEG)
        kept = indices(is_near & ~is_speck)
        margins = np.where(is_leg[kept], LEG_MARGIN, WALL_MARGIN)
        hazards = np.full(len(kept), Hazard.STATIC_OBSTACLE, dtype=np.int8)

        free = scans.ranges.copy()
        free.ravel()[pieces.slots[is_speck]] = 0
        self._hide_blind_sectors(free, scans, last)
        _bridge_gaps(free, scans.step)
        self._last = scans._replace(ranges=scans.ranges.copy())
        self._last.ranges.ravel()[pieces.slots[is_wall]] *= -1
        rows = np.arange(len(free))
        view = View(free, rows, scans.origins, scans.first_angles, scans.step, scans.range_min, scans.range_max)
        return Survey([view], Obstacles(scenes[kept], pieces.points[kept], margins, hazards))

    def keep(self, scenes: Array) -> None:
        """Go on with only the scenes for which `scenes` is true, numbered anew."""
        if self._last is not None:
            self._last, self._vanished = self._last.only(scenes), self._vanished[scenes]

    def _hide_blind_sectors(self, free: Array, scans: Scans, last: Scans | None) -> None:
        """A lidar that is covered, or has lost its readings, may say of each beam that it met nothing."""
        is_empty = scans.ranges == np.inf
        if self._is_indoors:
            free[(is_empty | (scans.ranges == 0)).all(axis=1)] = 0
        width = max(round(_VANISHED_ANGLE / scans.step), 2)
        if last is not None:
            suspects = (is_empty & (last.ranges < 0)).sum(axis=1) >= _VANISHED_SHARE * width
            for scene in indices(suspects):
                one = slice(scene, scene + 1)
                self._vanished[scene] |= _vanished_walls(scans.only(one), last.only(one), width)
        for scene in np.flatnonzero(self._vanished.any(axis=1)):
            vanished, empty = self._vanished[scene], is_empty[scene]
            vanished &= empty if empty[vanished].mean() > 1 - _RECOVERED_SHARE else False
            # The fault may reach as far as the empty beams on either side do.
            runs = np.cumsum(~empty)
            runs %= max(runs[-1], 1) if scans.is_all_round else len(runs) + 1
            free[scene, empty & np.isin(runs, runs[vanished])] = 0


def _walls_and_specks(pieces: Pieces, scenes: Array, is_near: Array, last: Scans | None) -> tuple[Array, Array]:
    """Both are (returns,). A speck is a lone return that the last scan lacked: dust, or a beam split by an edge."""
    is_wall, is_speck = pieces.of_returns(pieces.widths > WIDEST_LEGS), np.zeros(len(scenes), dtype=bool)
    narrow = indices(is_near & ~is_wall)
    if last is None or not len(narrow):
        return is_wall, is_speck
    distances, beams = last.polar(scenes[narrow], pieces.points[narrow])
    before = last.ranges[scenes[narrow], (np.rint(beams).astype(np.int64) + _NEIGHBOURS) % last.beams]
    is_same = np.abs(np.abs(before) - distances) < _SAME_RETURN
    owners = pieces.starts.searchsorted(narrow, "right") - 1
    were_wall = np.bincount(owners, (is_same & (before < 0)).any(axis=0))
    is_wall[narrow] = were_wall[owners] >= _WALL_SHARE * pieces.sizes[owners]
    is_speck[narrow] = (pieces.sizes[owners] == 1) & ~is_same.any(axis=0)
    return is_wall, is_speck


def _vanished_walls(now: Scans, last: Scans, width: int) -> Array:
    """(beams,) of one scene: the wide sectors of empty beams that point at where the last scan showed a wall."""
    walls = indices((last.ranges[0] < 0) & (last.ranges[0] > -_RELIABLE_RANGE * last.range_max))
    points = last.origins[0] - last.ranges[0, walls] * np.exp(1j * (last.first_angles[0] + walls * last.step))
    beams = np.rint(now.polar(np.zeros_like(walls), points)[1])
    missing = np.isin(np.arange(now.beams), beams) & (now.ranges[0] == np.inf)
    wrapped = np.pad(missing, width, "wrap" if now.is_all_round else "constant")
    return np.asarray(missing & (np.convolve(wrapped, np.ones(width), "same")[width:-width] >= _VANISHED_SHARE * width))


def _bridge_gaps(free: Array, step: float) -> None:
    """A run of unknown beams is free as far as its neighbours are, until it is wide enough to hide a leg."""
    slots, beams = indices(free == 0), free.shape[1]
    if not len(slots):
        return
    starts = indices((np.diff(slots, prepend=-2) > 1) | (slots % beams == 0))
    sizes = np.diff(starts, append=len(slots))
    scenes, firsts = np.divmod(slots[starts], beams)
    beside = free[scenes, np.array([firsts - 1, firsts + sizes]) % beams]
    # A run at the seam of the scan goes on at its other end.
    widths = (sizes + 1) * step * np.where((beside == 0).any(axis=0), 2, 1)
    reach = np.minimum(np.where(beside == 0, np.inf, beside).min(axis=0), _THINNEST_HIDDEN_LEG / widths)
    free.ravel()[slots] = -np.repeat(reach, sizes)
