"""What earlier scans say of a place: was something there, or did the beams pass through?

No map is kept, since odometry drifts. A few scans of the last seconds are enough, and each is read with the slack that
the robot's motion since then calls for.
"""

import math
from typing import NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array, clamp
from deepdecs_ros.mobile.lidar.scan import Scans, Shifts, angle_between
from deepdecs_ros.mobile.scenes import Points

#: A scan is kept this often, in seconds. Of those kept, these are asked, counting back from the newest.
_SPACING, _ASKED = 0.48, (2, 3, 5)
_KEPT = max(_ASKED)
#: Metres across and along the beam within which a return is at a place. A beam must go further to pass through it.
_ACROSS, _ALONG, _BEYOND = 0.04, 0.1, 0.15
#: Odometry errs by these shares of the metres driven and of the angle turned, and is out of step by these seconds.
_DRIVING_ERROR, _TURNING_ERROR, _TIMING_ERROR = 0.04, 0.02, 0.02
_WIDEST_WINDOW = math.radians(12)
#: A beam that brings nothing back says less than one that hits something further off, since dark things flicker.
_SILENT_BEAMS = 0.5
#: What a beam can say of a place, a bit each.
_STOPPED, _SILENT, _THING, _PERSON = (np.uint8(1 << bit) for bit in range(4))


class Occupancy(NamedTuple):
    """Each field is (places,)."""

    is_static: Array
    has_arrived: Array  # how surely what is there now was not there before, from 0 to 1


class History:
    """Begins with the `first` scans. `noise` is the standard deviation of a range."""

    def __init__(self, first: Scans, noise: float) -> None:
        self._noise, self._count, self._since_kept = noise, 0, math.inf
        # A ring of rows for each scene, which stay where they are when other scenes end. A negative range met a person.
        self._kept = first.only(np.repeat(np.arange(len(first.origins)), _KEPT))
        self._turn_rates = np.zeros(len(self._kept.origins))
        self._rings = np.arange(len(self._turn_rates)).reshape(-1, _KEPT)

    def judge(self, now: Scans, turn_rates: Array, places: Points) -> Occupancy:
        """The earlier scans vote, so that one in which somebody passed by, or was missed, does not decide."""
        if not (self._count and len(places.scenes)):
            return Occupancy(np.zeros(len(places.scenes), dtype=bool), np.zeros(len(places.scenes)))
        # Each of these is (asked, scenes).
        kept, rows = self._kept, self._rings.T[sorted({max(self._count - back, 0) % _KEPT for back in _ASKED})]
        metres = _DRIVING_ERROR * np.abs(kept.origins[rows] - now.origins)
        radians = _TURNING_ERROR * angle_between(kept.first_angles[rows], now.first_angles)
        radians += _blur(now, np.maximum(self._turn_rates[rows], turn_rates))

        row_of, *slack = (values[:, places.scenes].ravel() for values in (rows, metres, radians))
        questions = Points(row_of, np.concatenate([places.positions] * len(rows)))
        readings = self._readings(kept, questions, *slack).reshape(len(rows), -1)
        votes = _VOTES[readings].sum(axis=0)
        return Occupancy(votes > 0, _EMPTINESS[readings].max(axis=0) * (votes < 0))

    def emptiness(self, now: Scans, turn_rates: Array, places: Points) -> Array:
        """(places,): how surely each is empty now, from 0 to 1."""
        metres, radians = np.zeros(len(places.scenes)), _blur(now, turn_rates[places.scenes])
        return np.asarray(_EMPTINESS[self._readings(now, places, metres, radians)])

    def is_due(self, seconds: float) -> bool:
        """Count that much time, and say whether a scan is to be kept."""
        self._since_kept += seconds
        return self._since_kept >= _SPACING

    def add(self, scans: Scans, turn_rates: Array, slots_of_people: Array) -> None:
        """People's returns are marked, so that standing for long does not make them a static obstacle."""
        kept, rows = self._kept, self._rings[:, self._count % _KEPT]
        kept.ranges[rows], kept.origins[rows], kept.first_angles[rows] = scans.ranges, scans.origins, scans.first_angles
        scenes, beams = np.divmod(slots_of_people, scans.beams)
        kept.ranges[rows[scenes], beams] *= -1
        self._turn_rates[rows], self._count, self._since_kept = turn_rates, self._count + 1, 0.0

    def shift(self, shifts: Shifts) -> None:
        kept, rings, turns = self._kept, self._rings, shifts.turns[:, None]
        kept.origins[rings] = turns * kept.origins[rings] + shifts.offsets[:, None]
        kept.first_angles[rings] += np.angle(turns)

    def keep(self, scenes: Array) -> None:
        self._rings = self._rings[scenes]

    def _readings(self, scans: Scans, places: Points, metres: Array, radians: Array) -> Array:
        """(places,): the bits of all the beams around each, given that much slack."""
        if not len(metres):
            return np.zeros(0, dtype=np.uint8)
        distances, beams = scans.polar(places.scenes, places.positions)
        reach = np.minimum((_ACROSS + metres) / (distances + 1e-9) + radians, _WIDEST_WINDOW) / scans.step + 1
        first = np.ceil(beams - reach).astype(np.int64)
        sizes = (beams + reach + 1 - first).astype(np.int64)
        is_unseen = distances > scans.range_max - 2 * _BEYOND
        if not scans.is_all_round:
            is_unseen |= (first < 0) | (first + sizes > scans.beams)

        starts = sizes.cumsum() - sizes
        window = (first - starts).repeat(sizes) + np.arange(starts[-1] + sizes[-1])
        if first.min() < 0 or (first + sizes).max() > scans.beams:
            window = window % scans.beams if scans.is_all_round else clamp(window, 0, scans.beams - 1)
        ranges = scans.ranges.take((places.scenes * scans.beams).repeat(sizes) + window)
        behind = np.abs(ranges) - distances.astype(np.float32).repeat(sizes)
        tolerance = (metres + 2 * self._noise).astype(np.float32).repeat(sizes)
        bits = (np.abs(behind) < _ALONG + tolerance) * np.where(ranges < 0, _PERSON, _THING)
        bits |= (behind < _BEYOND + tolerance) * _STOPPED | (ranges == np.inf) * _SILENT
        return np.asarray(np.bitwise_or.reduceat(bits, starts) | is_unseen * _STOPPED)


def _blur(scans: Scans, turn_rates: Array) -> Array:
    """Radians by which a scan may be out, since the robot turned while it was taken."""
    return (_TIMING_ERROR + scans.sweep / 2) * turn_rates


#: For each value of those bits: how surely the place was empty, and the vote on whether it holds a static obstacle.
_BITS = np.arange(16)
_EMPTINESS = np.where(_BITS & _STOPPED, 0, np.where(_BITS & _SILENT, _SILENT_BEAMS, 1))
_VOTES = np.sign(_BITS & _THING) - ((_EMPTINESS > 0) | (_BITS & _PERSON > 0))
