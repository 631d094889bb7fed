"""Odometry that stands still while the robot drives."""

import cmath

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.commanded_arc import Command
from deepdecs_ros.mobile.input_checks.mounting import LEAST_DRIVEN, STANDS_WITHIN
from deepdecs_ros.mobile.input_checks.odometry import SLOW, SLOW_TURN
from deepdecs_ros.mobile.odometry import Motion
from deepdecs_ros.mobile.tracker import Tracked
from deepdecs_ros.mobile.world import World
from deepdecs_ros.stamps import SECOND

#: A pose that keeps within this many metres and radians is unchanged.
_UNCHANGED = 0.005
#: Wheels and odometry may take this many seconds longer than the study's latency to show a start.
_START_SECONDS = 0.5
#: After this many seconds of commands, anyone who comes towards the robot may really stand.
_SUSPICIOUS_SECONDS = 3.0
_PAUSE_SECONDS = 2.0
#: In m/s.
_STILL, _CLOSING = 0.1, 0.15
#: A scan has shifted if this share of its returns changed by between these metres. A passer-by changes theirs by more.
_SHIFTED_SHARE, _SHIFT = 0.3, (0.05, 1.0)


class StallCheck:
    """Notices odometry that stands still while the robot drives.

    A robot that is held, as by an emergency stop, ignores its commands too. So it is a fault only if the sensor shows
    the motion, and the robot tries again after a pause.
    """

    def __init__(self, world: World) -> None:
        self._world = world
        self._since: Motion | None = None
        self._stamp = self._paused_until = 0
        self._commanded = self._tried = 0.0  # seconds of commands: since the pose last changed, and since the pause
        self._stood: dict[int, complex] = {}
        self._scan: Array | None = None

    def fault(self, robot: Motion, command: Command | None, people: Tracked, scan: Array | None) -> str:
        """`command` is the gate's output, `people` were seen in this frame, and `scan` is a lidar's ranges."""
        since, seconds, self._stamp = self._since, (robot.stamp - self._stamp) / SECOND, robot.stamp
        if not (since and 0 < seconds <= 1) or (
            max(abs(robot.position - since.position), abs(robot.heading - since.heading)) > _UNCHANGED
        ):
            self._since, self._commanded, self._tried, self._paused_until = robot, 0.0, 0.0, 0
            self._stood, self._scan = {}, scan
            return ""
        if robot.stamp >= self._paused_until:
            people = people.only(people.watched >= _START_SECONDS)
            stands = np.abs(people.velocities) < _STILL
            if not self._tried:
                self._scan = scan
            if self._tried <= self._world.latency + _START_SECONDS / 2:  # the robot has hardly moved yet
                is_still = stands & (np.abs(people.settled_velocities) < _STILL)
                self._stood = dict(zip(people.ids[is_still].tolist(), people.positions[is_still].tolist(), strict=True))
            if command is None or (command.speed <= SLOW and abs(command.turn_rate) <= SLOW_TURN):
                return ""
            self._commanded, self._tried = self._commanded + seconds, self._tried + seconds
            if self._tried < self._world.latency + _START_SECONDS:
                return ""
            if not (self._people_show(robot, command, people, stands) if scan is None else self._has_shifted(scan)):
                return ""
            self._paused_until = robot.stamp + round(_PAUSE_SECONDS * SECOND)
            self._commanded, self._tried, self._stood = _SUSPICIOUS_SECONDS, 0.0, {}
        return "odom may be frozen: the robot is told to move and its sensor shows motion, but its pose stays the same"

    def _people_show(self, robot: Motion, command: Command, people: Tracked, stands: Array) -> bool:
        velocity = command.velocity * cmath.rect(1, robot.heading)
        flow = -(velocity + 1j * command.turn_rate * (people.positions - robot.position))  # of whoever stands
        along = np.exp(-1j * np.angle(flow))
        closes = (people.recent_velocities * along).real > _CLOSING
        if self._commanded < _SUSPICIOUS_SECONDS:
            stood = np.array([self._stood.get(one, np.nan) for one in people.ids.tolist()], dtype=complex)
            moved = (people.recent_positions - stood) * along
            closes &= (moved.real > LEAST_DRIVEN) & (np.abs(moved.imag) < STANDS_WITHIN)
        return bool(closes.any() and not (stands & ~closes).any())

    def _has_shifted(self, scan: Array) -> bool:
        if self._scan is None or self._scan.shape != scan.shape:
            self._scan = scan
        valid = (np.minimum(scan, self._scan) > 0) & (np.maximum(scan, self._scan) < np.inf)
        changes, least = np.abs(scan[valid] - self._scan[valid]), _SHIFT[0] + 3 * self._world.sensor.noise
        return bool(((changes > least) & (changes < _SHIFT[1])).sum() > _SHIFTED_SHARE * len(changes))
