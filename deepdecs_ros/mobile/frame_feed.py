"""Feeding a live detector's frames to the tracker as the study's were: in order, once each, and at the world's rate."""

from typing import NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.fusion import Cadence, merged
from deepdecs_ros.mobile.intake import Placed
from deepdecs_ros.mobile.line_tracker import Frame, People, Tracker
from deepdecs_ros.mobile.odometry import Motion
from deepdecs_ros.mobile.world import World

#: Added to a detector's ids, which keeps them apart from those that the tracker gives out.
_GIVEN_IDS = 1 << 62


class Sight(NamedTuple):
    """What is known after one frame. `robot.stamp` is the frame's."""

    robot: Motion
    people: People
    frame: Frame


class Lookout:
    """Tracks the people of one sensor."""

    def __init__(self, world: World) -> None:
        self._tracker, self._cadence, self._trusts_ids = Tracker(world), Cadence(world), world.sensor.ids
        self._first = 0
        self.newest: Sight | None = None

    def see(self, robot: Motion, positions: Array, ids: Array | None) -> Sight | None:
        """None if the frame is left out, and `newest` again if it is that one's frame again.

        `robot` is at the frame's stamp, and `positions` (n,) are in the fixed frame.
        """
        stamp = self._cadence.take(robot.stamp, is_empty=not len(positions))
        if stamp is None:
            return self.newest if robot.stamp == self._cadence.newest else None
        if self.newest is None:
            self._first = stamp
        # Seconds since 1970 would be too coarse as a float.
        seconds = (stamp - self._first) / 1e9
        given = ids + _GIVEN_IDS if self._trusts_ids and ids is not None else None
        people = self._tracker.update(seconds, robot.position, positions, given)
        self.newest = Sight(robot._replace(stamp=stamp), people, self._tracker.newest_frame)
        return self.newest


class Lookouts:
    """Tracks each sensor's people, and merges them on the lead's frames."""

    def __init__(self, world: World) -> None:
        self._world = world
        self._lookouts: dict[str, Lookout] = {}

    def see(self, placed: Placed) -> tuple[Sight | None, bool]:
        """What is known after a frame that is to be looked at, and whether that frame had come before."""
        if placed.sensor not in self._lookouts:
            self._lookouts[placed.sensor] = Lookout(self._world)
        lookout = self._lookouts[placed.sensor]
        previous, sight = lookout.newest, lookout.see(placed.robot, placed.positions, placed.detections.ids)
        if sight is None or not placed.is_lead:
            return None, False
        others = [other.newest for other in self._lookouts.values() if other is not lookout and other.newest]
        return _with_others(sight, others) if others else sight, sight is previous

    def forget(self, sensor: str) -> None:
        self._lookouts.pop(sensor, None)


def _with_others(sight: Sight, others: list[Sight]) -> Sight:
    people = merged(sight.people, [((sight.robot.stamp - other.robot.stamp) / 1e9, other.people) for other in others])
    added = people.only((people.missed == 0) & ~np.isin(people.ids, sight.people.ids))
    time, ids, positions = sight.frame
    frame = Frame(time, np.concatenate([ids, added.ids]), np.concatenate([positions, added.positions]))
    return Sight(sight.robot, people, frame)
