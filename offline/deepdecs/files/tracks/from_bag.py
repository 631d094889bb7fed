"""Samples from the detections in a bag, in a frame that does not move."""

from array import array
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from deepdecs.feedback import log, progress
from deepdecs.files.bags import Bag, Recorded, open_bag, stamp_seconds
from deepdecs.files.tracks.frames import Frames, Link
from deepdecs.files.tracks.options import TrackOptions, option
from deepdecs.files.tracks.samples import Samples, associated, check_sizes
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError, suggest
from deepdecs_ros.scene.detections import detections_from, frame_of

_ODOMETRY, _TF = "nav_msgs/msg/Odometry", "tf2_msgs/msg/TFMessage"
#: The types that list people, with the topic on which the nodes expect each. Those with ids come first.
_USUAL_TOPICS = {
    "vision_msgs/msg/Detection3DArray": "people/detections",
    "visualization_msgs/msg/MarkerArray": "people/markers",
    "geometry_msgs/msg/PoseArray": "people/poses",
    _ODOMETRY: "obstacle/odom",
}
_FIXED_FRAMES = ("odom", "map", "world", "earth")
_NO_ID = -(2**63)
_STEP_BACK_SECONDS = 5.0
#: A robot that keeps within this many metres of one place stands still, and beyond the second it roams.
_STANDING_METRES, _ROAMING_METRES = 0.05, 3.0
#: A lone obstacle that is further than this from the robot stands for nobody.
_NOBODY_METRES = 30.0
_JUMP_METRES, _RUNNING_SPEED, _MAX_JUMP_SHARE = 1.0, 6.0, 0.002


def bag_samples(path: Path, options: TrackOptions) -> Samples:
    with open_bag(path) as bag:
        topic = _people_topic(bag, options.topic)
        odom_topic = _odom_topic(bag, options.odom, topic)
        tf_topics = [name for name in (*bag.named("tf"), *bag.named("tf_static")) if bag.topics[name] == _TF]
        topics = [topic, *tf_topics, *([odom_topic] if odom_topic else [])]
        seen, frames, robot = _Seen(path, topic), Frames(), None
        with progress("Reading the bag", sum(bag.counts[name] for name in topics)) as advance:
            for recorded in bag.messages(topics):
                try:
                    if recorded.topic == topic:
                        seen.add(recorded)
                    elif recorded.topic == odom_topic:
                        robot = _with_pose(robot, recorded.message)
                    else:
                        frames.add_tf(recorded.message, static=recorded.topic.endswith("static"))
                except AttributeError as error:
                    raise InputError(f"{path}: {recorded.topic} lacks a field of its type: {error.name}") from None
                advance(1)
    seen.check()
    _add_robot(frames, robot, seen.frames, options)
    times, ids = np.array(seen.times), np.array(seen.ids)
    points, fixed = _in_fixed_frame(seen, frames, robot, options)

    kept = _placed(seen, times, points, fixed)
    if bag.topics[topic] == _ODOMETRY and robot and robot.child in frames.ways_from(fixed):
        kept &= ~(np.linalg.norm(frames.carry(times, points, fixed, robot.child), axis=1) > _NOBODY_METRES)
    if not kept.any():
        raise InputError(f"{path}: nobody on {topic} comes within {_NOBODY_METRES:g} m of the robot")
    times, ids, x, y = times[kept], ids[kept], points[kept, 0], points[kept, 1]
    check_sizes(path, times, x, y)
    if (ids == _NO_ID).any():
        return associated(path, times, x + 1j * y)
    if not _follow_people(times, ids, x + 1j * y):
        log.info(f"{path}: the ids on {topic} pass from one person to another, so people are told apart by place")
        return associated(path, times, x + 1j * y)
    names, ids = np.unique(ids, return_inverse=True)
    return Samples(times, ids, x + 1j * y, [str(name & 0xFFFFFFFF) for name in names.tolist()])


def _people_topic(bag: Bag, wanted: str | None) -> str:
    if wanted:
        topic = bag.find(wanted)
        if bag.topics[topic] not in _USUAL_TOPICS:
            raise InputError(f"{bag.path}: {topic} is a {bag.topics[topic]}, not one of {', '.join(_USUAL_TOPICS)}")
        return topic
    usual = [[topic for topic in bag.named(name) if bag.topics[topic] == kind] for kind, name in _USUAL_TOPICS.items()]
    # Any other odometry is more likely the robot's own.
    others = [topic for topic, kind in bag.topics.items() if kind in _USUAL_TOPICS and kind != _ODOMETRY]
    candidates = next((topics for topics in usual if topics), others)
    if len(candidates) != 1:
        listed = ", ".join(f"{topic} ({bag.topics[topic]})" for topic in candidates or bag.topics) or "no messages"
        raise InputError(f"{bag.path}: say which topic lists the people with {option('topic')}; it holds {listed}")
    log.info(f"{bag.path}: taking people from {candidates[0]}")
    return candidates[0]


def _odom_topic(bag: Bag, wanted: str | None, people_topic: str) -> str | None:
    if wanted:
        topic = bag.find(wanted)
        if bag.topics[topic] != _ODOMETRY or topic == people_topic:
            raise InputError(f"{bag.path}: {topic} is not the robot's {_ODOMETRY}; check {option('odom')}")
        return topic
    others = [topic for topic, kind in bag.topics.items() if kind == _ODOMETRY and topic != people_topic]
    usual = [topic for topic in bag.named("odom") if topic in others and not topic.endswith("obstacle/odom")]
    return usual[0] if len(usual) == 1 else None


def _with_pose(robot: Link | None, odometry: Any) -> Link:
    robot = robot or Link(frame_of(odometry.header) or "odom", odometry.child_frame_id.lstrip("/") or "base_link")
    robot.add(stamp_seconds(odometry.header.stamp), odometry.pose.pose.position, odometry.pose.pose.orientation)
    return robot


class _Seen:
    """Every detection of one topic, packed as it is read. `in_frame` counts into `frames`."""

    def __init__(self, path: Path, topic: str) -> None:
        self.where = f"{path}: {topic}"
        self.times, self.points, self.ids, self.in_frame = array("d"), array("d"), array("q"), array("q")
        self.frames: dict[str, int] = {}
        self._obstacles: dict[str, int] = {}
        self._messages = self._unreadable = 0
        self._first_fault = ""

    def add(self, recorded: Recorded) -> None:
        self._messages += 1
        try:
            found = detections_from(recorded.message)
        except InputError as error:
            self._unreadable += 1
            self._first_fault = self._first_fault or f"at time {recorded.time:.3f}, {error}"
            return
        count = len(found.points)
        if not count:
            return
        time = recorded.time if found.stamp is None else found.stamp / 1e9
        if self.times and time < self.times[-1] - _STEP_BACK_SECONDS:
            raise InputError(
                f"{self.where}: the stamps go back from {self.times[-1]:.3f} to {time:.3f}, as when a simulation "
                "restarts; cut the bag there with `ros2 bag convert`"
            )
        ids = [_NO_ID] * count if found.ids is None else found.ids.tolist()
        if hasattr(recorded.message, "child_frame_id"):  # several obstacles may take turns on one topic
            ids = [self._obstacles.setdefault(recorded.message.child_frame_id, len(self._obstacles))]
        self.times.extend([time] * count)
        self.points.extend(found.points.ravel().tolist())
        self.ids.extend(ids)
        self.in_frame.extend([self.frames.setdefault(found.frame, len(self.frames))] * count)

    def check(self) -> None:
        unreadable = f"{self._unreadable:,} of {self._messages:,} messages"
        if 2 * self._unreadable > self._messages:
            raise InputError(f"{self.where}: {unreadable} cannot be used: {self._first_fault}")
        if self._unreadable:
            log.warning(f"{self.where}: left out {unreadable}: {self._first_fault}")
        if not self.times:
            raise InputError(f"{self.where}: nobody is detected in any message")


def _add_robot(frames: Frames, robot: Link | None, sensors: dict[str, int], options: TrackOptions) -> None:
    """Join what /tf leaves apart: the robot to its odometry frame, and the sensor to the robot."""
    base = robot.child if robot else "base_link"
    if robot:
        frames.join(robot)
    # One lies straight above the other.
    for name, twin in (("base_link", "base_footprint"), ("base_footprint", "base_link")):
        if base.endswith(name):
            frames.join(Link(base, base.removesuffix(name) + twin).fix(np.zeros(3), np.array([0, 0, 0, 1])))
    if options.sensor_pose:
        pose = options.sensor_pose
        x, y, z, *angles = pose if len(pose) == 6 else (pose[0], pose[1], 0, 0, 0, pose[2])
        for sensor in sensors:
            if not _is_fixed(sensor, robot):
                frames.join(Link(base, sensor).fix(np.array([x, y, z]), Rotation.from_euler("xyz", angles).as_quat()))


def _is_fixed(frame: str, robot: Link | None) -> bool:
    return frame.rpartition("/")[2] in _FIXED_FRAMES or (robot is not None and frame == robot.parent)


def _in_fixed_frame(seen: _Seen, frames: Frames, robot: Link | None, options: TrackOptions) -> tuple[Array, str]:
    """The points (detections, 3), NaN where the sensor's place is unknown, and the name of their frame."""
    fixed = options.frame.lstrip("/") if options.frame else _choose_frame(seen, frames, robot)
    times, points, in_frame = np.array(seen.times), np.array(seen.points).reshape(-1, 3), np.array(seen.in_frame)
    points *= options.unit or 1
    for frame, number in seen.frames.items():
        ways = frames.ways_from(frame)
        if fixed not in ways:
            raise InputError(f"{seen.where}: nothing recorded leads from '{frame}' to '{fixed}'{suggest(fixed, ways)}")
        mine = in_frame == number
        points[mine] = frames.carry(times[mine], points[mine], frame, fixed)
    on_the_way = [link for frame in seen.frames for link, _ in frames.ways_from(frame)[fixed]]
    travel = max((link.travel for link in [*on_the_way, *([robot] if robot else [])]), default=0)
    if travel > _ROAMING_METRES:
        log.warning(
            f"{seen.where}: the robot moved {travel:.0f} m while it recorded. Whoever it did not see is missing, so "
            "contacts are too rare wherever its sensor did not reach all the time"
        )
    return points, fixed


def _choose_frame(seen: _Seen, frames: Frames, robot: Link | None) -> str:
    """The nearest frame that is known to be fixed. Failing that, the highest, if nothing says that it moved."""
    sensor = next(iter(seen.frames))
    ways = frames.ways_from(sensor)
    for frame in ways:
        if _is_fixed(frame, robot):
            return frame
    highest = [frame for frame, way in ways.items() if all(upwards for _, upwards in way)][-1]
    remedy = f"record /tf and /tf_static, or give the sensor's place on the robot with {option('sensor_pose')}"
    known_links = [*frames.links.values(), *([robot] if robot else [])]
    if any(_is_fixed(link.parent, robot) and link.travel > _STANDING_METRES for link in known_links):
        raise InputError(
            f"{seen.where}: the robot moves, and nothing says where the frame '{sensor}' is; {remedy}. "
            f"If that frame does not move, name it with {option('frame')}"
        )
    if "optical" in highest:
        raise InputError(f"{seen.where}: the frame '{sensor}' is a camera's, whose x and y are not level; {remedy}")
    log.warning(
        f"{seen.where}: taking the frame '{highest}' to be level and to stand still. If so, name it with "
        f"{option('frame')}; if it moved, record /tf and /tf_static too, or name the odometry with {option('odom')}"
    )
    return highest


def _placed(seen: _Seen, times: Array, points: Array, fixed: str) -> Array:
    """Which detections (detections,) have a place in the fixed frame."""
    placed = ~np.isnan(points).any(axis=1)
    if not placed.all():
        message = (
            f"{seen.where}: for {np.count_nonzero(~placed):,} of {len(placed):,} detections, the first at time "
            f"{times[~placed][0]:.3f}, no pose in '{fixed}' was recorded"
        )
        if placed.mean() < 0.5:
            raise InputError(f"{message}; their stamps and the transforms' may be on different clocks")
        log.warning(f"{message}; they are left out")
    return np.asarray(placed)


def _follow_people(times: Array, ids: Array, positions: Array) -> bool:
    """Whether each id stays with one person. Many detectors just number what they see, anew in every message."""
    order = np.lexsort((times, ids))
    same_id = np.diff(ids[order]) == 0
    seconds, metres = np.diff(times[order])[same_id], np.abs(np.diff(positions[order]))[same_id]
    if not len(seconds):
        return False
    jumps = metres > _JUMP_METRES + _RUNNING_SPEED * seconds
    first_is_always_there = len(np.unique(times[ids == ids.min()])) == len(np.unique(times))
    if first_is_always_there:
        return not (jumps.any() or seconds.max() > max(1.0, 3 * np.median(seconds)))
    return bool(jumps.mean() <= _MAX_JUMP_SHARE)
