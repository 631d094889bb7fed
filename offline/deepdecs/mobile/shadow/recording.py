"""A recorded drive as the nodes would have heard it: its topics, its clock and its transforms."""

from array import array
from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np

from deepdecs.feedback import log, progress
from deepdecs.io.bags import Bag, Recorded, stamp_seconds
from deepdecs.io.drives import COMMAND_TYPES
from deepdecs.mobile.recordings.options import TrackOptions
from deepdecs.mobile.recordings.transforms import (
    ODOMETRY,
    TfEdge,
    TfTree,
    add_robot,
    odometry_topic,
    read_with_frames,
    with_pose,
)
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.intake import TransformPendingError
from deepdecs_ros.mobile.odometry import Frames, Pose
from deepdecs_ros.mobile.sources import SOURCE_OF
from deepdecs_ros.mobile.sources.base import Selection, Source
from deepdecs_ros.mobile.sources.scans import ScanSource
from deepdecs_ros.mobile.world import World

#: Odometry that reaches the recorder within this many seconds of its stamp shares the recorder's clock.
_SAME_CLOCK = 0.25
#: The offset between the two clocks is the median over this many seconds, since a simulation's clock has its own rate.
_OFFSET_WINDOW = 1.0
#: The origin of a frame, and the ends of its axes.
_AXES = np.vstack([np.zeros(3), np.eye(3)])


class Topics(NamedTuple):
    sensors: list[str]
    odometry: str
    commands: str  # the odometry's, if its velocity stands in for them


class RecordedFrames(Frames):
    """`poses` gives each frame's stamps (n,) in seconds, and its `_AXES` (n, 4, 3) in the base frame at those."""

    def __init__(self, poses: dict[str, tuple[Array, Array]]) -> None:
        super().__init__({})
        self._poses = poses

    def look_up(self, frame: str, stamp: int) -> tuple[str, Pose]:
        if frame not in self._poses:
            raise InputError(f"unknown frame '{frame}': tf does not link it to '{self.base}'")
        stamps, axes = self._poses[frame]
        ends = axes[min(int(np.searchsorted(stamps, stamp / 1e9 - 1e-5)), len(stamps) - 1)]
        if np.isnan(ends).any():
            raise TransformPendingError(f"tf has no pose of the frame '{frame}' at the detections' stamp")
        return self.base, Pose((ends[1:] - ends[0]).T, ends[0])


class RecordedDrive:
    """Reads the bag once for its clock and transforms. `messages` reads it again, and keeps none."""

    def __init__(self, bag: Bag, world: World, options: TrackOptions, commands: str | None, no_return: str) -> None:
        self._bag, sensors = bag, _sensor_topics(bag, world, options.topic)
        odometry = _odometry_topic(bag, options.odom, sensors)
        self.topics = Topics(sensors, odometry, _command_topic(bag, commands, odometry))
        selection, scans = Selection(options.classes or (), options.min_score or 0), ScanSource(world, no_return)
        self.sources: dict[str, Source] = {
            topic: scans if bag.topics[topic] in scans.TYPES else SOURCE_OF[bag.topics[topic]](selection)
            for topic in sensors
        }
        self._robot: TfEdge | None = None
        self._clock = array("d")  # each odometry's time of receipt, and its stamp
        self._stamps: dict[str, array[float]] = defaultdict(lambda: array("d"))  # by the sensors' frames
        tree, _ = read_with_frames(bag, [*sensors, odometry], TrackOptions(), self._survey)
        if self._robot is None:
            raise InputError(f"{bag.path}: its index lists messages on {odometry}, but it holds none")
        first_sensor = dict.fromkeys(list(self._stamps)[:1], 0)
        add_robot(tree, self._robot, first_sensor, options)
        poses = {frame: self._poses(tree, frame, self._robot) for frame in self._stamps}
        self.frames: RecordedFrames = RecordedFrames(poses)

    def messages(self) -> Iterator[tuple[int, str, Any]]:
        """Each with its topic, after the nanoseconds on the robot's clock at which it came."""
        wanted = {*self.topics.sensors, self.topics.odometry, self.topics.commands}
        times, offsets = self._offsets()
        with progress(f"Replaying {self._bag.path.name}", sum(self._bag.counts[one] for one in wanted)) as advance:
            for topic, received, message in self._bag.messages(wanted):
                yield round((received + float(np.interp(received, times, offsets))) * 1e9), topic, message
                advance(1)

    def _survey(self, recorded: Recorded) -> None:
        topic, received, message = recorded
        if topic == self.topics.odometry:
            self._robot = with_pose(self._robot, message)
            self._clock.extend((received, stamp_seconds(message.header.stamp)))
            return
        try:
            detections = self.sources[topic].read(message)
        except InputError:  # the replay shows it as a fault
            return
        if detections.frame:
            self._stamps[detections.frame].append(detections.stamp / 1e9 if detections.stamp else received)

    def _poses(self, tree: TfTree, frame: str, robot: TfEdge) -> tuple[Array, Array]:
        if robot.child not in tree.paths_from(frame):
            known = ", ".join(sorted({name for link in tree.links for name in link}))
            raise InputError(
                f"{self._bag.path}: no transform leads from the sensor's frame '{frame}' to the robot's "
                f"'{robot.child}'; record /tf_static too, or give --sensor-pose. Its frames are {known}"
            )
        stamps = np.unique(self._stamps[frame])
        axes = tree.transform(np.repeat(stamps, len(_AXES)), np.tile(_AXES, (len(stamps), 1)), frame, robot.child)
        return stamps, axes.reshape(-1, *_AXES.shape)

    def _offsets(self) -> tuple[Array, Array]:
        """Some times of receipt, and the seconds by which the robot's clock was then ahead of the recorder's."""
        received, stamps = np.array(self._clock).reshape(-1, 2).T
        offsets = stamps - received
        if np.percentile(offsets, 10) > -_SAME_CLOCK and np.median(offsets) <= 0:
            return received[:1], np.zeros(1)
        starts = np.flatnonzero(np.diff((received - received[0]) // _OFFSET_WINDOW)) + 1
        times, offsets = (np.array([*map(np.median, np.split(one, starts))]) for one in (received, offsets))
        if len(times) < 2:
            return times, offsets
        # Beyond the first and the last window, the clocks go on at their rates.
        return np.pad(times, 1, "reflect", reflect_type="odd"), np.pad(offsets, 1, "reflect", reflect_type="odd")


def _lacks(bag: Bag, what: str) -> InputError:
    held = ", ".join(f"{topic} ({kind.rpartition('/')[2]})" for topic, kind in sorted(bag.topics.items()))
    return InputError(f"{bag.path}: {what}. It holds {held or 'no messages'}")


def _of_types(bag: Bag, kinds: Collection[str]) -> list[str]:
    return sorted((topic for topic, kind in bag.topics.items() if kind in kinds), key=lambda name: (len(name), name))


def _named(bag: Bag, name: str, kinds: Collection[str], what: str) -> str:
    if not bag.named(name):
        raise _lacks(bag, f"has no messages on {name}")
    if bag.topics[topic := bag.find(name)] not in kinds:
        raise _lacks(bag, f"{topic} does not hold {what}")
    return topic


def _sensor_topics(bag: Bag, world: World, wanted: str | None) -> list[str]:
    """Those that the features node listens to by default, or else the only one of the bundle's kind."""
    is_lidar = bool(world.sensor.scan)
    kinds = ScanSource.TYPES if is_lidar else tuple(kind for kind in SOURCE_OF if kind != ODOMETRY)
    what = "scans (sensor_msgs/LaserScan)" if is_lidar else "a people detector's messages"
    if wanted:
        readable = (*kinds, *SOURCE_OF)
        topics = [_named(bag, name.strip(), readable, f"{what}, which the bundle needs") for name in wanted.split(",")]
        if is_lidar and not any(bag.topics[topic] in kinds for topic in topics):
            raise _lacks(bag, f"the bundle needs {what}, and --topic names none")
        return topics
    fitting = _of_types(bag, kinds)
    detectors = [topic for topic in _of_types(bag, SOURCE_OF) if topic in bag.named(SOURCE_OF[bag.topics[topic]].TOPIC)]
    usual = [topic for topic in fitting if topic in bag.named(ScanSource.TOPIC)] if is_lidar else detectors
    if not usual and not fitting:
        raise _lacks(bag, f"the bundle needs {what}{' on ' + ScanSource.TOPIC if is_lidar else ''}, and it has none")
    if is_lidar and len(fitting) == len(world.sensor.mounts):
        usual = fitting
    elif (not usual and len(fitting) > 1) or (is_lidar and len(usual) > 1):
        raise _lacks(bag, f"say with --topic which of {', '.join(fitting)} to read, with commas between several")
    topics = list(dict.fromkeys([*(usual or fitting), *detectors]))
    if others := [topic for topic in fitting if topic not in topics]:
        log.info(f"{bag.path}: reading {', '.join(topics)} and not {', '.join(others)}; --topic takes several")
    return topics


def _odometry_topic(bag: Bag, wanted: str | None, sensors: list[str]) -> str:
    if wanted:
        return _named(bag, wanted, [ODOMETRY], "the robot's odometry")
    others = [topic for topic in _of_types(bag, [ODOMETRY]) if topic not in sensors]
    if found := odometry_topic(bag, None, sensors) or (others[0] if len(others) == 1 else None):
        return found
    raise _lacks(bag, "needs the robot's odometry (nav_msgs/Odometry) on odom, or on the topic that --odom names")


def _command_topic(bag: Bag, wanted: str | None, odometry: str) -> str:
    """Where a gate ran, cmd_vel holds its output, and cmd_vel_in the planner's."""
    if wanted:
        return odometry if bag.named(wanted) == [odometry] else _named(bag, wanted, COMMAND_TYPES, "velocity commands")
    fitting = _of_types(bag, COMMAND_TYPES)
    usual = ([topic for topic in bag.named(name) if topic in fitting] for name in ("cmd_vel_in", "cmd_vel"))
    found = next(filter(None, usual), fitting)
    if len(found) > 1:
        raise _lacks(bag, f"say with --commands which of {', '.join(found)} holds the planner's commands")
    return found[0] if found else odometry
