"""A people detector that sees a sector, in which people may hide each other, and that misses people for a while."""

import math

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.courses import Courses
from deepdecs_ros.mobile.scenes import Points, Stances
from deepdecs_ros.mobile.sensors.base import SensorModel
from deepdecs_ros.mobile.timetable import Present, Timetable
from deepdecs_ros.mobile.tracker import DetectionTracker, Tracker
from deepdecs_ros.mobile.tracks import spread
from deepdecs_ros.mobile.world import World

#: Someone hides whoever has their centre behind a disc of this radius.
BODY_RADIUS = 0.2
#: More than the angles that one scene's bearings and shadows span.
_SCENE_ANGLE = 4 * math.pi


class SectorSensor(SensorModel):
    def __init__(self, world: World, timetable: Timetable, courses: Courses, random: np.random.Generator) -> None:
        super().__init__(world, timetable, courses, random)
        self._is_missed = spells_of_misses(world, len(timetable.frames), random)

    def tracker(self) -> Tracker:
        return DetectionTracker(self.world, min_range=0)

    def read(self, robots: Stances, present: Present) -> Points:
        sensor = self.world.sensor
        offsets = (present.positions - robots.positions[present.scenes]) * robots.headings.conj()[present.scenes]
        ranges = np.abs(offsets)
        near = np.flatnonzero(ranges <= sensor.range)
        bearings = np.angle(offsets[near])
        is_seen = (np.abs(bearings) <= math.radians(sensor.field_of_view / 2)) & ~self._is_missed[present.rows[near]]
        if sensor.occlusion:
            is_seen &= ~_hidden(present.scenes[near], ranges[near], bearings)
        seen = near[is_seen]
        errors = sensor.noise * self.random.normal(size=2 * len(seen)).view(complex) if sensor.noise else 0
        return Points(present.scenes[seen], present.positions[seen] + errors)


def spells_of_misses(world: World, frames: int, random: np.random.Generator) -> Array:
    """(frames,): a Markov chain of hits and misses. A timetable lists each person in turn, so one serves all."""
    share, seconds = world.sensor.dropouts, world.sensor.dropout_time
    if not (share and seconds):
        return random.random(frames) < share
    finding = min(world.frame_seconds / seconds, 1.0, (1 - share) / share)
    losing = finding * share / (1 - share)
    pairs = math.ceil(1.5 * frames / (1 / finding + 1 / losing)) + 100
    lengths = np.column_stack([random.geometric(losing, pairs), random.geometric(finding, pairs)])
    return np.resize(np.repeat(np.tile([False, True], pairs), np.minimum(lengths.ravel(), frames)), frames)


def _hidden(scenes: Array, ranges: Array, bearings: Array) -> Array:
    """Whether each person is in the shadow of a nearer one. In order of bearing, a shadow covers a run of people."""
    keys = scenes * _SCENE_ANGLE + bearings
    order = np.argsort(keys)
    half_widths = np.arcsin(BODY_RADIUS / np.maximum(ranges, BODY_RADIUS))
    # A shadow that crosses the seam behind the robot is cast a second time, from the other side.
    crossing = np.flatnonzero(np.abs(bearings) + half_widths > math.pi)
    casters = np.concatenate([order, crossing])
    centres = np.concatenate([keys[order], keys[crossing] - np.copysign(math.tau, bearings[crossing])])
    edges = (np.searchsorted(keys[order], centres + side * half_widths[casters]) for side in (-1, 1))
    shadows, places = spread(*edges)
    shaded = order[places]
    hidden = np.zeros(len(keys), dtype=bool)
    hidden[shaded[ranges[shaded] > ranges[casters[shadows]]]] = True
    return hidden
