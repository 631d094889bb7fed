"""Checks that odometry and detectors tell the truth. Each looks for a sign that healthy, noisy input never gives."""

import cmath
import math
from collections import Counter, deque
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.commanded_arc import Command
from deepdecs_ros.mobile.lidar.scan import Scans
from deepdecs_ros.mobile.odometry import MAX_GAP_SECONDS, Motion
from deepdecs_ros.mobile.tracker import SENSOR_SHIFT, Tracked
from deepdecs_ros.mobile.world import Sensor, World

#: Metres within which two coordinates are one, and within which a walk is straight and even.
_EQUAL, _EVEN = 1e-9, 1e-4
#: No further than this does someone come between two frames.
_STRIDE = 0.5
#: Seconds that a run must last, in a frame that moves with the robot and in one that does not.
_CARRIED_SECONDS, _STANDING_SECONDS = 0.25, 0.95
#: Within the last second, a moving robot has come this many metres, or turned by this many radians.
_MOVED, _TURNED = 0.05, 0.15
_SECOND = 1_000_000_000
_FRAMES_BEFORE, _MAX_FRAMES = 8, 256


class _Seen(NamedTuple):
    robot: Motion
    positions: Array  # (people,) in the fixed frame


class FrozenFrames:
    """Notices a detector that repeats its last frame under fresh stamps.

    Equal frames alone prove nothing: in a simulator without noise, someone may stand or keep pace with the robot.
    So a run of equal frames is a fault only while the robot moves, and only if its people did what people cannot.

    - In a frame on the robot, repeated people are carried along. A real escort walks as they did before,
      whereas these take on the robot's velocity from one frame to the next, and then copy each change of it.
    - In a fixed frame, repeated people stand. That tells only if the detector had noise, and the study's `is_noisy`.
    """

    def __init__(self, *, is_noisy: bool) -> None:
        self._is_noisy = is_noisy
        self._points = np.zeros((0, 3))
        self._latest: deque[_Seen] = deque(maxlen=_FRAMES_BEFORE)
        self._before: list[_Seen] = []  # up to the first frame of the run
        self._run: deque[Motion] = deque(maxlen=_MAX_FRAMES)  # the robot in the run's last second
        self._began = self._empty_frames = 0
        self._jerked = self._is_frozen = False

    def is_frozen(self, robot: Motion, points: Array, positions: Array) -> bool:
        """`points` (n, 3) are as the message has them, and `positions` (n,) are in the fixed frame.

        Once frozen, it stays so until a frame differs, also after the robot has stopped.
        """
        if not len(points):
            # One empty frame may be a wipe, which some detectors send before every frame.
            self._empty_frames += 1
            if self._empty_frames > 1:
                self._points, self._is_frozen = points, False
            return self._is_frozen
        self._empty_frames = 0

        is_equal = points.shape == self._points.shape and np.abs(points - self._points).max() <= _EQUAL
        gap = robot.stamp - self._latest[-1].robot.stamp if self._latest else math.inf
        if gap == 0:
            return self._is_frozen and is_equal
        if not 0 < gap <= _SECOND:
            self._latest.clear()
        self._latest.append(_Seen(robot, positions))
        if is_equal and len(self._latest) > 1:
            self._is_frozen = self._is_frozen or self._continue_run(robot)
        else:
            self._is_frozen &= is_equal
            self._begin_run(robot, points)
        return self._is_frozen

    def _begin_run(self, robot: Motion, points: Array) -> None:
        self._points, self._before, self._began, self._jerked = points, list(self._latest), robot.stamp, False
        self._run.clear()
        self._run.append(robot)

    def _continue_run(self, robot: Motion) -> bool:
        """Whether the run now shows that the detector is frozen."""
        self._run.append(robot)
        while robot.stamp - self._run[0].stamp > _SECOND:
            self._run.popleft()
        latest, seconds = list(self._latest), (robot.stamp - self._began) / _SECOND
        if np.abs(latest[-1].positions - latest[-2].positions).max() <= _EQUAL:
            return seconds >= _STANDING_SECONDS and self._has_moved() and self._had_noise()
        self._jerked |= len(latest) > 2 and not _is_even(*latest[-3:])
        return seconds >= _CARRIED_SECONDS and self._jerked and self._has_moved() and not self._is_scripted()

    def _has_moved(self) -> bool:
        first, last = self._run[0], self._run[-1]
        turned = abs(math.remainder(last.heading - first.heading, math.tau))
        return abs(last.position - first.position) >= _MOVED or turned >= _TURNED

    def _had_noise(self) -> bool:
        """Whether nobody's path was even at any time just before the run."""
        before = self._before
        if not self._is_noisy or len(before) < _FRAMES_BEFORE:
            return False
        return not any(_is_even(first, middle, last) for (first, middle), (_, last) in pairwise(pairwise(before)))

    def _is_scripted(self) -> bool:
        """A simulator's escort: there from the start, and a whole number of centimetres from the robot."""
        centimetres = 100 * self._points
        return len(self._before) == 1 and bool(np.abs(centimetres - centimetres.round()).max() <= 100 * _EQUAL)


def _is_even(first: _Seen, middle: _Seen, last: _Seen) -> bool:
    """Whether everyone who is in all three frames keeps their velocity."""
    now = last.positions
    then = _nearest(middle.positions, now)
    ratio = (middle.robot.stamp - first.robot.stamp) / (last.robot.stamp - middle.robot.stamp)
    expected = then - (now - then) * ratio
    errors = np.abs(_nearest(first.positions, expected) - expected)
    in_all = (np.abs(now - then) <= _STRIDE) & (errors <= _STRIDE)
    return bool(in_all.any() and errors[in_all].max() <= _EVEN)


def _nearest(candidates: Array, places: Array) -> Array:
    return np.asarray(candidates[np.abs(places[:, None] - candidates).argmin(axis=1)])


#: People's paths are compared with the robot's over this long, if its own is this many metres from an even one (RMS).
_WINDOW_SECONDS, _LEAST_UNEVEN = 2.5, 0.04
#: A hypothesis fits if it leaves at most this share of the difference between the two.
_FIT = 0.35
#: The score from which a detector is known to be turned, and that from which it is trusted.
_TURNED_SCORE, _TRUSTED_SCORE = 4, -3
#: The metres within which someone stands, and those that the robot must have come for that to tell.
_STANDS_WITHIN, _LEAST_DRIVEN = 0.15, 0.3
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
        self._world, self._tolerance = world, _STANDS_WITHIN + world.sensor.noise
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
        now = robot.stamp / _SECOND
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
            elif abs(robot[-1] - robot[0]) > _LEAST_DRIVEN and self._stands(seen):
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
            if abs(step) < _LEAST_DRIVEN or abs(2 * step - moved) > 2 * self._tolerance:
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
        since, seconds, self._stamp = self._since, (robot.stamp - self._stamp) / _SECOND, robot.stamp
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
            if command is None or (command.speed <= _SLOW and abs(command.turn_rate) <= _SLOW_TURN):
                return ""
            self._commanded, self._tried = self._commanded + seconds, self._tried + seconds
            if self._tried < self._world.latency + _START_SECONDS:
                return ""
            if not (self._people_show(robot, command, people, stands) if scan is None else self._has_shifted(scan)):
                return ""
            self._paused_until = robot.stamp + round(_PAUSE_SECONDS * _SECOND)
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
            closes &= (moved.real > _LEAST_DRIVEN) & (np.abs(moved.imag) < _STANDS_WITHIN)
        return bool(closes.any() and not (stands & ~closes).any())

    def _has_shifted(self, scan: Array) -> bool:
        if self._scan is None or self._scan.shape != scan.shape:
            self._scan = scan
        valid = (np.minimum(scan, self._scan) > 0) & (np.maximum(scan, self._scan) < np.inf)
        changes, least = np.abs(scan[valid] - self._scan[valid]), _SHIFT[0] + 3 * self._world.sensor.noise
        return bool(((changes > least) & (changes < _SHIFT[1])).sum() > _SHIFTED_SHARE * len(changes))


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


#: In m/s and rad/s. Below them, a twist may be the noise of a robot that stands.
_SLOW, _SLOW_TURN = 0.03, 0.1
#: Some drivers publish more often than they measure, so a few repeats are no fault.
_REPEATS, _FROZEN_SECONDS = 3, 0.35
#: A fault stops the robot, which hides the sign of it. So the robot tries again after this long.
_RETRY_SECONDS = 5.0
#: Twist and poses are compared over intervals this long. So many in a row must differ, so a jump of the pose does not.
_INTERVAL_SECONDS, _INTERVALS = 0.19, 3
#: The twist may lead the poses by this many intervals, and lag by that many.
_LEAD, _LAG = 1, 2
#: By how much x, y and the turn rate may differ, in m/s and rad/s, and by which share of the larger.
_TWIST_TOLERANCE, _TWIST_SHARE = np.array([0.08, 0.08, 0.25]), 0.3
#: A base frame this many metres off the axle moves sideways in a turn, which a differential drive's twist omits.
_AXLE_OFFSET = 0.3
#: The least jump of a pose, in metres or radians: if the topic has several publishers, and if it has one.
_SHARED_JUMP, _LONE_JUMP = 0.04, 0.2
#: So many jumps to and fro, each within these seconds of the last, come from two sources.
_JUMPS, _JUMP_SECONDS = 3, 1.5


class OdometryChecks:
    """Notices odometry that is frozen, that comes from two sources, or whose twist contradicts its poses."""

    def __init__(self) -> None:
        self._last: Motion | None = None
        self._twist = _TwistCheck()
        self._is_frozen, self._moving_since, self._repeats, self._frozen_at = False, 0, 0, 0
        self._jump, self._jumps, self._jumped_at = np.zeros(3), 0, 0

    @property
    def fault(self) -> str:
        if self._is_frozen:
            return "odom is frozen: it gives a velocity, and the same pose again and again"
        if self._jumps >= _JUMPS:
            return "odom jumps to and fro between two poses: more than one node publishes on it; stop all but one"
        return self._twist.fault

    def checked(self, motion: Motion, publishers: int = 1) -> Motion:
        """The motion to go by. A twist that has contradicted the poses is replaced by theirs until the two agree."""
        last, self._last = self._last, motion
        seconds = (motion.stamp - last.stamp) / _SECOND if last else math.inf
        if abs(motion.stamp - self._jumped_at) > _JUMP_SECONDS * _SECOND:
            self._jumps = 0
        self._check_frozen(last, motion, seconds)
        if last and abs(seconds) <= MAX_GAP_SECONDS:
            self._check_jump(last, motion, seconds, _SHARED_JUMP if publishers > 1 else _LONE_JUMP)
        return self._twist.checked(motion, follows_on=0 <= seconds <= MAX_GAP_SECONDS and not self._is_frozen)

    def _check_frozen(self, last: Motion | None, motion: Motion, seconds: float) -> None:
        """A robot that stands, or is held, gives no velocity."""
        if last is None or (motion.position, motion.heading) != (last.position, last.heading):
            self._is_frozen, self._moving_since, self._repeats = False, motion.stamp, 0
            return
        is_moving = math.hypot(motion.velocity.real, motion.velocity.imag) > _SLOW or abs(motion.turn_rate) > _SLOW_TURN
        if not (0 <= seconds <= MAX_GAP_SECONDS and is_moving):
            self._moving_since, self._repeats = motion.stamp, 0
        elif seconds:
            self._repeats += 1
        if self._repeats >= _REPEATS and motion.stamp - self._moving_since >= _FROZEN_SECONDS * _SECOND:
            self._is_frozen, self._frozen_at = True, motion.stamp
        elif abs(motion.stamp - self._frozen_at) > _RETRY_SECONDS * _SECOND:
            self._is_frozen = False

    def _check_jump(self, last: Motion, motion: Motion, seconds: float, least: float) -> None:
        """A relocalisation jumps once, and an outlier twice."""
        moved = motion.position - last.position - motion.velocity * cmath.exp(1j * motion.heading) * seconds
        turned = (motion.heading - last.heading - motion.turn_rate * seconds + math.pi) % math.tau - math.pi
        size = math.hypot(moved.real, moved.imag, turned)
        if least < size < math.inf:
            jump = np.array([moved.real, moved.imag, turned]) / size
            if jump @ self._jump < -1 / 2:
                self._jumps += 1
            elif self._jumps < _JUMPS:
                self._jumps = 1
            else:
                return
            self._jump, self._jumped_at = jump, motion.stamp


class _Interval(NamedTuple):
    """Each field has x, y and turn rate in the robot's frame."""

    by_poses: list[float]
    lowest: list[float]  # of the twists
    highest: list[float]

    @property
    def clearly_agrees(self) -> bool:
        axes = zip(*self, _TWIST_TOLERANCE.tolist(), strict=True)
        return all(low - tolerance <= value <= high + tolerance for value, low, high, tolerance in axes)


class _TwistCheck:
    """The linear or angular part of a twist is checked once it has been other than zero."""

    def __init__(self) -> None:
        self.fault = ""
        self._motions: list[Motion] = []  # of the current interval
        self._intervals: deque[_Interval] = deque(maxlen=_LEAD + _INTERVALS + _LAG)
        self._is_given = np.zeros(3, dtype=bool)
        self._is_wrong = np.zeros(3, dtype=bool)
        self._failed_at = 0

    def checked(self, motion: Motion, *, follows_on: bool) -> Motion:
        if not follows_on:
            self._motions.clear()
            self._intervals.clear()
        if self._motions and self._motions[-1].stamp == motion.stamp:
            self._motions.pop()
        self._motions.append(motion)
        if abs(motion.stamp - self._failed_at) > _RETRY_SECONDS * _SECOND:
            self.fault = ""
        if motion.stamp - self._motions[0].stamp >= _INTERVAL_SECONDS * _SECOND:
            self._end_interval()
            # All of the intervals must differ for a fault, so one that agrees spares the comparison.
            if len(self._intervals) == self._intervals.maxlen and (
                self._is_wrong.any() or not self._intervals[_LEAD].clearly_agrees
            ):
                with np.errstate(all="ignore"):  # NaN and infinity are refused where the motion is used
                    self._compare(motion.stamp)
        if not (self._intervals and np.count_nonzero(self._is_wrong)):
            return motion
        x, y, turn_rate = self._intervals[-1].by_poses
        return motion._replace(velocity=complex(x, y), turn_rate=turn_rate)

    def _end_interval(self) -> None:
        first, last = self._motions[0], self._motions[-1]
        turned = (last.heading - first.heading + math.pi) % math.tau - math.pi
        moved = (last.position - first.position) * cmath.exp(-1j * (first.heading + turned / 2))
        by_poses = [float(one) * _SECOND / (last.stamp - first.stamp) for one in (moved.real, moved.imag, turned)]
        twists = list(
            zip(*((one.velocity.real, one.velocity.imag, one.turn_rate) for one in self._motions), strict=True)
        )
        is_linear = any(twists[0]) or any(twists[1])
        self._is_given |= [is_linear, is_linear, any(twists[2])]
        twists = [(math.nan,) if math.isnan(sum(axis)) else axis for axis in twists]  # min() would skip a NaN
        self._intervals.append(_Interval(by_poses, list(map(min, twists)), list(map(max, twists))))
        self._motions = [last]

    def _compare(self, stamp: int) -> None:
        by_poses, lowest, highest = np.array(self._intervals).transpose(1, 0, 2)
        by_poses = by_poses[_LEAD : _LEAD + _INTERVALS]
        nearest = np.clip(by_poses, lowest.min(axis=0), highest.max(axis=0))
        tolerances = _TWIST_TOLERANCE + _TWIST_SHARE * np.maximum(np.abs(by_poses), np.abs(nearest))
        tolerances[:, 1] += _AXLE_OFFSET * np.abs(by_poses[:, 2])
        errors = (by_poses - nearest) / tolerances
        differs = self._is_given & ((errors > 1).all(axis=0) | (errors < -1).all(axis=0))
        # Any twist fits a robot that stands, so only one that moves can clear it.
        agrees = (np.abs(by_poses - (lowest + highest)[_LEAD : _LEAD + _INTERVALS] / 2) < tolerances).all(axis=0)
        self._is_wrong = differs | (self._is_wrong & ~(agrees & (np.abs(by_poses) > 2 * _TWIST_TOLERANCE).all(axis=0)))
        if differs.any():
            axis = int(differs.argmax())
            self._failed_at, name = stamp, ("linear.x", "linear.y", "angular.z")[axis]
            self.fault = (
                f"odom's twist contradicts its poses: {name} is {nearest[-1, axis]:.2f} where they give "
                f"{by_poses[-1, axis]:.2f}; it must be in m/s and rad/s, in the child frame"
            )
        elif not self._is_wrong.any():
            self.fault = ""
