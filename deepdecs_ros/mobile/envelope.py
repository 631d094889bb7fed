"""Noticing that the robot drives, or senses, in a way that its study never measured.

Speed and curvature come from the path that odometry reports, not from the commands: a drive may not keep up with those.
Each figure is a median over the last few seconds, so that setting off, a corner or one lost frame says nothing.
"""

import math
import statistics
from collections import deque
from itertools import pairwise
from typing import NamedTuple

from deepdecs_ros.mobile.commanded_arc import STILL_SPEED
from deepdecs_ros.mobile.odometry import Motion
from deepdecs_ros.mobile.world import Crowding, World

_WINDOW_SECONDS, _LEAST_SECONDS = 3.0, 1.0
_MAX_FRAMES = 1000
#: Limits, as multiples of the study's figure.
_SLOWEST, _FASTEST, _LOWEST_RATE, _DENSEST, _SHARPEST = 0.7, 1.2, 0.7, 2.0, 1.2
#: People come in bursts, so their mean number is taken over minutes.
_CROWD_SECONDS = 300.0


class _Entry(NamedTuple):
    robot: Motion
    lateness: float
    people: int
    lacks_ids: bool
    asked: float  # m/s


class Envelope:
    """`crowding` is that of the study's looks. Without it, no crowd is too dense."""

    def __init__(self, world: World, crowding: Crowding | None) -> None:
        self._world, self._crowding = world, crowding
        self._entries: deque[_Entry] = deque(maxlen=_MAX_FRAMES)
        self._mean_people = crowding.mean if crowding else 0.0
        self._speeds = world.route_speeds or (world.speed,)
        self._sharpest_route = float(abs(world.paths.curvatures).max()) if world.vias else 0.0

    @property
    def sharpest_curvature(self) -> float:
        """In 1/m. Over the horizon, such an arc strays from its chord by a quarter of the reach, or turns by 1 rad.

        Where the study's routes bend more sharply than that, their curves count. Between walls they turn every way.
        """
        if self._world.walls:
            return math.inf
        length = self._world.speed * self._world.horizon
        return max(min(2 * self._world.reach / length**2, 1 / length), _SHARPEST * self._sharpest_route)

    def add(
        self, robot: Motion, *, lateness: float = 0.0, people: int = 0, has_ids: bool = True, asked: float = 0.0
    ) -> None:
        """One frame: the robot at its stamp, the seconds that it took to arrive, and how many people are tracked.

        `asked` is the planner's speed. That decides whether a braking robot is slow: the gate's slowing was measured.
        """
        entries = self._entries
        if entries and robot.stamp == entries[-1].robot.stamp:
            return
        if entries and not 0 < robot.stamp - entries[-1].robot.stamp <= _WINDOW_SECONDS * 1e9:
            entries.clear()
        entries.append(_Entry(robot, lateness, people, self._world.sensor.ids and not has_ids, asked))
        while robot.stamp - entries[0].robot.stamp > _WINDOW_SECONDS * 1e9:
            entries.popleft()
        self._mean_people += (people - self._mean_people) * self._world.frame_seconds / _CROWD_SECONDS

    def breaches(self) -> list[str]:
        """Each way of being outside, with its figure and its limit."""
        return [*self.of_driving(), *self._of_crowd(), *self._of_sensor()] if self._entries else []

    def of_driving(self) -> list[str]:
        """The breaches of speed and curvature alone. Time spent standing does not count."""
        speeds, curvatures, driven_seconds = [], [], 0.0
        for before, after in pairwise(entry.robot for entry in self._entries):
            seconds, metres = (after.stamp - before.stamp) / 1e9, abs(after.position - before.position)
            if metres > STILL_SPEED * seconds:
                driven_seconds += seconds
                speeds.append(metres / seconds)
                curvatures.append(abs(math.remainder(after.heading - before.heading, math.tau)) / metres)
        if driven_seconds < _LEAST_SECONDS:
            return []
        found = []
        speed, slowest, fastest = statistics.median(speeds), _SLOWEST * min(self._speeds), _FASTEST * max(self._speeds)
        if self._world.walls:
            slowest = 0.0  # its legs have slow approaches
        if not self._world.is_ideal:
            speed = max(speed, statistics.median(entry.asked for entry in self._entries))
        if not slowest <= speed <= fastest:
            found.append(f"driving at {speed:.2f} m/s (limits {slowest:.2f} to {fastest:.2f})")
        curvature = statistics.median(curvatures)
        if curvature > self.sharpest_curvature:
            found.append(f"turning on a radius of {1 / curvature:.2f} m (limit {1 / self.sharpest_curvature:.2f})")
        return found

    def _of_crowd(self) -> list[str]:
        if self._crowding is None:
            return []
        found = []
        people = statistics.median_high(entry.people for entry in self._entries)
        if people > self._crowding.most:
            found.append(f"{people} people at once (limit {self._crowding.most})")
        densest = _DENSEST * self._crowding.mean
        if self._mean_people > densest:
            found.append(f"{self._mean_people:.3g} people on average in the last minutes (limit {densest:.3g})")
        return found

    def _of_sensor(self) -> list[str]:
        entries, found = self._entries, []
        seconds = (entries[-1].robot.stamp - entries[0].robot.stamp) / 1e9
        if seconds < _LEAST_SECONDS:
            return []
        rate, lowest = (len(entries) - 1) / seconds, _LOWEST_RATE / self._world.frame_seconds
        if rate < lowest:
            found.append(f"detections at {rate:.1f} Hz (limit {lowest:.1f})")
        lateness, latest = statistics.median(entry.lateness for entry in entries), self._world.look / 2
        if lateness > latest:
            found.append(f"detections {lateness:.2f} s late (limit {latest:.2f})")
        if any(entry.lacks_ids for entry in entries):
            found.append("detections without ids (the study's had them)")
        return found
