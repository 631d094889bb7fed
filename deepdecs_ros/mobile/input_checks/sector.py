"""A field of view that is narrower than the study's."""

import cmath
import math
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.odometry import Motion
from deepdecs_ros.mobile.world import Sensor

#: Of the last so many people, some must have come or gone at an edge in so many different seconds.
_REMEMBERED, _WITNESSES = 60, 6
#: In degrees: how near to an edge they came or went, and by how much it must fall short.
_AT_EDGE, _SHORTFALL = 12.0, 15.0
#: The metres between the nearest of them and the farthest.
_LEAST_LENGTH = 3.0
#: Nearer than this in metres, noise and the sensor's own place spoil a bearing.
_NEAREST = 1.0
_WELL_WITHIN_RANGE = 0.9


class _Sighting(NamedTuple):
    bearing: float  # in degrees, positive to the left
    distance: float
    second: int


@dataclass
class _Passer:
    first: _Sighting
    last: _Sighting
    leftmost: float
    rightmost: float


class SectorCheck:
    """Notices a narrower field of view than the study's: a bearing at which person after person appears or vanishes.

    A door does that too, but at one distance only, and a group does it at one time only.
    """

    def __init__(self, sensor: Sensor) -> None:
        self._sensor = sensor
        self._frames = 0
        self._present: dict[int, _Passer] = {}
        self._gone: deque[_Passer] = deque(maxlen=_REMEMBERED)

    def add(self, robot: Motion, ids: Array, seen: Array, positions: Array) -> None:
        """Everyone (n,) who is tracked, in the fixed frame, and whether they were `seen` in this frame."""
        if self._sensor.scan:
            return  # a scan states its own sector
        self._frames += 1
        second = int(self._frames / self._sensor.rate)
        present, into_robot = self._present, cmath.rect(1.0, -robot.heading)
        for person, position in zip(ids[seen].tolist(), positions[seen].tolist(), strict=True):
            distance, radians = cmath.polar((position - robot.position) * into_robot)
            if distance >= _NEAREST:
                bearing = math.degrees(radians)
                sighting = _Sighting(bearing, distance, second)
                passer = present.setdefault(person, _Passer(sighting, sighting, bearing, bearing))
                passer.last = sighting
                passer.leftmost, passer.rightmost = max(passer.leftmost, bearing), min(passer.rightmost, bearing)
        self._gone.extend(present.pop(person) for person in present.keys() - ids.tolist())

    def breaches(self) -> list[str]:
        found, half = [], self._sensor.field_of_view / 2
        if len(self._gone) < _WITNESSES:
            return []
        everyone = [*self._gone, *self._present.values()]
        for side, sign in (("left", 1), ("right", -1)):
            # The widest but one, so that a single ghost does not hide the edge.
            edge = sorted(max(sign * one.leftmost, sign * one.rightmost) for one in everyone)[-2]
            if 0 < edge < half - _SHORTFALL and self._is_an_edge(sign * edge):
                found.append(f"people are seen only up to {edge:.0f}° to the {side} (the study has {half:.0f}°)")
        return found

    def _is_an_edge(self, bearing: float) -> bool:
        farthest, witnessed = _WELL_WITHIN_RANGE * self._sensor.range, []
        for passer in self._gone:
            ends = (end for end in (passer.first, passer.last) if end.distance <= farthest)
            witnessed += [end for end in ends if abs(end.bearing - bearing) <= _AT_EDGE][:1]
        if len({end.second for end in witnessed}) < _WITNESSES:
            return False
        distances = [end.distance for end in witnessed]
        return max(distances) - min(distances) >= min(_LEAST_LENGTH, (farthest - _NEAREST) / 2)
