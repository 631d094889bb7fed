"""A detector or a lidar whose frame is turned."""

import math
from collections import Counter, deque

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.lidar.scan import Scans
from deepdecs_ros.mobile.odometry import Motion
from deepdecs_ros.mobile.tracker import SENSOR_SHIFT
from deepdecs_ros.mobile.world import World
from deepdecs_ros.stamps import SECOND

#: People's paths are compared with the robot's over this long, if its own is this many metres from an even one (RMS).
_WINDOW_SECONDS, _LEAST_UNEVEN = 2.5, 0.04
#: A hypothesis fits if it leaves at most this share of the difference between the two.
_FIT = 0.35
#: The score from which a detector is known to be turned, and that from which it is trusted.
_TURNED_SCORE, _TRUSTED_SCORE = 4, -3
#: The metres within which someone stands, and those that the robot must have come for that to tell.
STANDS_WITHIN, LEAST_DRIVEN = 0.15, 0.3
_IS_TURNED = "the sensor's frame {} turned by 180°: people move at twice the robot's velocity; check tf or sensor_pose"

#: In each frame that shows someone: the time, the robot's place, and theirs.
_Path = deque[tuple[float, complex, complex]]


class MountingCheck:
    """Notices a detector whose frame is turned by 180°, which reports someone at p as being at 2·robot − p.

    Everyone then copies each change of the robot's velocity, doubled. Each such change gives a sensor one vote.
    At an even speed, someone who stands ahead looks like a walker who catches up from behind. So until the sensor is
    trusted the robot stops for such a person: a real walker walks on, and a mirrored one stops too.
    """

    def __init__(self, world: World) -> None:
        self._world, self._tolerance = world, STANDS_WITHIN + world.sensor.noise
        self._driven: deque[tuple[float, complex]] = deque()  # the time and the robot's place in each frame
        self._paths: dict[int, _Path] = {}
        self._scores: Counter[int] = Counter()
        self._voted_at = -math.inf
        self._suspect: tuple[int, complex] | None = None  # who, and where they would really stand
        self._has_stopped = False

    def fault(self, robot: Motion, ids: Array, positions: Array) -> str:
        """Takes the people (n,) who were seen in a frame, in the fixed frame."""
        if max(self._scores.values(), default=0) >= _TURNED_SCORE:
            return _IS_TURNED.format("is")
        now = robot.stamp / SECOND
        if self._driven and not 0 < now - self._driven[-1][0] <= 1:
            self._driven.clear()
            self._paths.clear()
        self._driven.append((now, robot.position))
        doubted = {}
        for person, place in zip(ids.tolist(), positions.tolist(), strict=True):
            if self._scores[person >> SENSOR_SHIFT] > _TRUSTED_SCORE:
                doubted[person] = self._paths.setdefault(person, deque())
                doubted[person].append((now, robot.position, place))
        while now - self._driven[0][0] > _WINDOW_SECONDS:
            self._driven.popleft()
        for path in self._paths.values():
            while path and now - path[0][0] > _WINDOW_SECONDS:
                path.popleft()
        self._paths = {person: path for person, path in self._paths.items() if path}
        if doubted and abs(now - self._voted_at) > _WINDOW_SECONDS:
            self._vote(now, doubted)
        self._follow_suspect(robot, doubted)
        return _IS_TURNED.format("may be") if self._suspect else ""

    def _vote(self, now: float, paths: dict[int, _Path]) -> None:
        votes: Counter[int] = Counter()
        # No part of the robot's path is further from its own best line than all of it is from its chord.
        (began, start), (_, end) = self._driven[0], self._driven[-1]
        velocity = (end - start) / (now - began or 1)
        is_even = all(abs(at - start - velocity * (t - began)) < _LEAST_UNEVEN for t, at in self._driven)
        for person, path in paths.items():
            if now - path[0][0] < 0.8 * _WINDOW_SECONDS or len(path) < 5:
                continue
            if is_even and abs(path[-1][2] - path[0][2]) > 2 * self._tolerance:
                continue
            times, robot, seen = np.array(path).T
            offsets, both = times.real - times.real.mean(), np.array([robot, seen])
            own, theirs = (
                both - (both @ offsets / (offsets @ offsets))[:, None] * offsets
            )  # less their best lines' slopes
            if own.std() >= _LEAST_UNEVEN:
                limit = _FIT * 2 * own.std()
                votes[person >> SENSOR_SHIFT] += int((theirs - 2 * own).std() < limit) - int(theirs.std() < limit)
            elif abs(robot[-1] - robot[0]) > LEAST_DRIVEN and self._stands(seen):
                votes[person >> SENSOR_SHIFT] -= 1
        for sensor, vote in votes.items():
            if vote:
                self._scores[sensor] += 1 if vote > 0 else -1
                self._voted_at = now

    def _stands(self, places: Array) -> bool:
        return bool(np.abs(places - places.mean()).max() <= self._tolerance)

    def _follow_suspect(self, robot: Motion, paths: dict[int, _Path]) -> None:
        world = self._world
        if self._suspect:
            person, place = self._suspect
            latest = self._paths.get(person)
            if not latest or abs(2 * latest[-1][1] - latest[-1][2] - place) > 2 * self._tolerance:
                self._suspect = None
            elif not self._has_stopped and any(
                latest[-1][0] - t >= 1 and abs(at - robot.position) < 0.02 for t, at, _ in latest
            ):
                self._has_stopped = True
                self._scores[person >> SENSOR_SHIFT] += _TURNED_SCORE // 2
            return
        for person, path in paths.items():
            step, moved = path[-1][1] - path[0][1], path[-1][2] - path[0][2]
            if abs(step) < LEAST_DRIVEN or abs(2 * step - moved) > 2 * self._tolerance:
                continue
            _, driven, seen = np.array(path).T
            if not self._stands(really := 2 * driven - seen) or self._stands(seen):
                continue
            ahead = (really[-1] - robot.position) * abs(step) / step
            is_near = 0 < ahead.real < world.stopping_distance + world.reach + 0.5 * world.speed
            if is_near and abs(ahead.imag) < world.reach + self._tolerance:
                self._suspect, self._has_stopped = (person, complex(really.mean())), False


#: Two scans are compared once the lidar has come this many metres. Returns agree within the second.
_BASELINE, _AGREES = 0.2, 0.06
#: A mounting is right if this share of the returns agree under it alone, and this many times as many as under another.
_DECISIVE_SHARE, _DECISIVE_RATIO = 0.1, 4
_QUARTER_TURNS = 1j ** np.arange(4)


class LidarMountingCheck:
    """Notices a lidar whose frame is turned by θ, a multiple of 90°. Walls then move by 1 − exp(iθ) times its path."""

    def __init__(self) -> None:
        self._key: Scans | None = None
        self._scores = np.zeros(len(_QUARTER_TURNS), dtype=int)  # comparisons in a row that each turn has won

    def fault(self, scan: Scans) -> str:
        if self._scores.max() < -_TRUSTED_SCORE:
            self._compare(scan)
        if self._scores[1:].max() < -_TRUSTED_SCORE:
            return ""
        degrees = 90 * int(self._scores.argmax())
        return f"the lidar's frame is turned by {degrees}°: walls move as the robot drives; check tf or sensor_pose"

    def _compare(self, scan: Scans) -> None:
        key = self._key
        step = scan.origins[0] - key.origins[0] if key else math.inf
        if abs(step) < _BASELINE:
            return
        self._key = scan
        if key is None or abs(step) > 5 * _BASELINE:
            return
        beams = np.flatnonzero((scan.ranges[0] > 0) & (scan.ranges[0] < np.inf))
        points = scan.origins[0] + scan.ranges[0, beams] * np.exp(1j * (scan.first_angles[0] + scan.step * beams))
        distances, at = key.polar(np.zeros(len(beams), dtype=np.int64), points - step * (1 - _QUARTER_TURNS[:, None]))
        agrees = np.abs(key.ranges[0, np.clip(np.rint(at).astype(np.int64), 0, key.beams - 1)] - distances) < _AGREES
        best = int(agrees.sum(axis=1).argmax())
        other = 0 if best else 1 + int(agrees[1:].sum(axis=1).argmax())
        wins, losses = (agrees[best] & ~agrees[other]).sum(), (agrees[other] & ~agrees[best]).sum()
        if wins > max(_DECISIVE_SHARE * len(beams), _DECISIVE_RATIO * losses):
            self._scores = (self._scores + 1) * (np.arange(len(_QUARTER_TURNS)) == best)
