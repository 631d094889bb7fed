"""A bag's tf tree, from /tf, /tf_static and odometry, and transforming detections into a fixed frame."""

from array import array
from collections import deque
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from deepdecs.feedback import log, progress
from deepdecs.io.bags import Bag, Recorded, stamp_seconds
from deepdecs.mobile.recordings.detections import TopicDetections
from deepdecs.mobile.recordings.options import TrackOptions, option
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError, suggest
from deepdecs_ros.mobile.sources.base import frame_of

#: A moving frame is unknown where its poses are further apart than this, and than three of their usual periods.
_LONGEST_GAP_SECONDS = 1.0
#: Before its first pose and after its last, a frame is taken to be there for this long.
_SLACK_SECONDS = 0.01
#: A frame that strays less than this, in metres and in the parts of its quaternion, stands still.
_STILL = 1e-3


class TfEdge:
    """The poses of the frame `child` in the frame `parent`, over time."""

    def __init__(self, parent: str, child: str) -> None:
        self.parent, self.child = parent, child
        self._rows = array("d")  # time, x, y, z and the quaternion's x, y, z, w, end to end

    def add(self, time: float, position: Any, turn: Any) -> None:
        self._rows.extend((time, position.x, position.y, position.z, turn.x, turn.y, turn.z, turn.w))

    def fix(self, position: Array, quaternion: Array) -> "TfEdge":
        """Make it a link that never moves."""
        self._rows = array("d", [0, *position, *quaternion])
        return self

    @property
    def poses(self) -> Array:
        """(poses, 8) in order of time. Those that hold NaN or no rotation are left out."""
        rows = np.array(self._rows).reshape(-1, 8)
        rows = rows[(np.abs(rows) < 1e12).all(axis=1)]
        rows[np.linalg.norm(rows[:, 4:], axis=1) < 1e-6, 7] = 1  # a quaternion that was never filled in
        return np.asarray(rows[np.unique(rows[:, 0], return_index=True)[1]])

    @property
    def travel(self) -> float:
        """How far the child gets from where it began, in metres or in the parts of its quaternion."""
        poses = self.poses[:, 1:]
        return float(np.abs(poses - poses[:1]).max(initial=0))

    def transform(self, times: Array, points: Array, *, upwards: bool) -> Array:
        """`points` (n, 3) at `times` (n,), from the child into the parent or back. NaN where the pose is unknown."""
        poses = self.poses
        if not len(poses):
            return np.full_like(points, np.nan)
        if self.travel < _STILL:
            pose, known = np.tile(poses[0], (len(times), 1)), np.ones(len(times), dtype=bool)
        else:
            pose, known = _between(poses, times)
        shift, rotation = pose[:, 1:4], Rotation.from_quat(pose[:, 4:])
        carried = rotation.apply(points) + shift if upwards else rotation.inv().apply(points - shift)
        return np.where(known[:, None], carried, np.nan)


def _between(poses: Array, times: Array) -> tuple[Array, Array]:
    """The poses (n, 8) at `times`, each between its two neighbours, and whether those are near enough (n,)."""
    stamps = poses[:, 0]
    following = np.clip(np.searchsorted(stamps, times), 1, len(stamps) - 1)
    before, after = poses[following - 1], poses[following]
    # q and -q are one rotation; the short way round is between the two that are alike.
    after[(before[:, 4:] * after[:, 4:]).sum(axis=1) < 0, 4:] *= -1
    gap = after[:, 0] - before[:, 0]
    share = np.clip((times - before[:, 0]) / gap, 0, 1)
    nearest = np.minimum(np.abs(times - before[:, 0]), np.abs(times - after[:, 0]))
    bridged = (share > 0) & (share < 1) & (gap <= max(_LONGEST_GAP_SECONDS, 3 * np.median(np.diff(stamps))))
    return before + share[:, None] * (after - before), bridged | (nearest <= _SLACK_SECONDS)


class TfTree:
    """A forest of links. A path between two frames may run up and down it."""

    def __init__(self) -> None:
        self.links: dict[tuple[str, str], TfEdge] = {}

    def add_tf(self, message: Any, *, static: bool) -> None:
        """From a tf2_msgs/TFMessage. Of a static link, the last word counts."""
        for stamped in message.transforms:
            names = frame_of(stamped.header), stamped.child_frame_id.lstrip("/")
            if static or names not in self.links:
                self.links[names] = TfEdge(*names)
            transform = stamped.transform
            self.links[names].add(stamp_seconds(stamped.header.stamp), transform.translation, transform.rotation)

    def join(self, link: TfEdge) -> None:
        """Add a link, unless its frames are joined already."""
        if link.parent not in self.paths_from(link.child):
            self.links[link.parent, link.child] = link

    def paths_from(self, start: str) -> dict[str, list[tuple[TfEdge, bool]]]:
        """Each frame that can be reached, nearest first, with the links on the path and whether each is gone up."""
        paths: dict[str, list[tuple[TfEdge, bool]]] = {start: []}
        waiting = deque([start])
        while waiting:
            frame = waiting.popleft()
            for link in self.links.values():
                for near, far, upwards in ((link.child, link.parent, True), (link.parent, link.child, False)):
                    if near == frame and far not in paths:
                        paths[far] = [*paths[frame], (link, upwards)]
                        waiting.append(far)
        return paths

    def transform(self, times: Array, points: Array, start: str, end: str) -> Array:
        """`points` (n, 3) at `times` (n,) from one frame into another. NaN where a pose on the path is unknown."""
        for link, upwards in self.paths_from(start)[end]:
            points = link.transform(times, points, upwards=upwards)
        return points


ODOMETRY = "nav_msgs/msg/Odometry"
_TF_TYPES = ("tf2_msgs/msg/TFMessage", "tf/msg/tfMessage")


def read_with_frames(
    bag: Bag, topics: Collection[str], options: TrackOptions, take: Callable[[Recorded], None]
) -> tuple[TfTree, TfEdge | None]:
    """Hands each message of `topics` to `take`. Returns the transforms, and the robot's path by its odometry."""
    tf_topics = [name for name in (*bag.named("tf"), *bag.named("tf_static")) if bag.topics[name] in _TF_TYPES]
    odom_topic = odometry_topic(bag, options.odom, topics)
    wanted = [*topics, *tf_topics, *([odom_topic] if odom_topic else [])]
    frames, robot = TfTree(), None
    with progress("Reading the bag", sum(bag.counts[name] for name in wanted)) as advance:
        for recorded in bag.messages(wanted):
            try:
                if recorded.topic in topics:
                    take(recorded)
                elif recorded.topic == odom_topic:
                    robot = with_pose(robot, recorded.message)
                else:
                    frames.add_tf(recorded.message, static=recorded.topic.endswith("static"))
            except AttributeError as error:
                raise InputError(f"{bag.path}: {recorded.topic} lacks a field of its type: {error.name}") from None
            advance(1)
    return frames, robot


def odometry_topic(bag: Bag, wanted: str | None, taken: Collection[str] = ()) -> str | None:
    """The robot's own odometry, if the bag leaves no doubt about it."""
    if wanted:
        topic = bag.find(wanted)
        if bag.topics[topic] != ODOMETRY or topic in taken:
            raise InputError(f"{bag.path}: {topic} is not the robot's {ODOMETRY}; check {option('odom')}")
        return topic
    others = [topic for topic, kind in bag.topics.items() if kind == ODOMETRY and topic not in taken]
    usual = [topic for topic in bag.named("odom") if topic in others and not topic.endswith("obstacle/odom")]
    return usual[0] if len(usual) == 1 else None


def with_pose(robot: TfEdge | None, odometry: Any) -> TfEdge:
    robot = robot or TfEdge(frame_of(odometry.header) or "odom", odometry.child_frame_id.lstrip("/") or "base_link")
    robot.add(stamp_seconds(odometry.header.stamp), odometry.pose.pose.position, odometry.pose.pose.orientation)
    return robot


_FIXED_FRAMES = ("odom", "map", "world", "earth")
#: A robot that keeps within this many metres of one place stands still.
_STANDING_METRES = 0.05
_BASE_FRAMES = ("base_link", "base_footprint")
#: A robot within this many metres of one place is parked, and no turn that it makes on purpose is this slow.
_PARKED_METRES, _MAX_DRIFT_DEGREES_PER_SECOND = 0.3, 1.0
_DRIFT_DEGREES = 2.0
#: The map is preferred only if the robot was localised in it for this share of the detections.
_LOCALISED_SHARE = 0.8


def add_robot(frames: TfTree, robot: TfEdge | None, sensors: dict[str, int], options: TrackOptions) -> None:
    """Join what /tf leaves apart: the robot to its odometry frame, and the sensor to the robot."""
    base = robot.child if robot else "base_link"
    if robot:
        frames.join(robot)
    # One lies straight above the other.
    for name, twin in (("base_link", "base_footprint"), ("base_footprint", "base_link")):
        if base.endswith(name):
            frames.join(TfEdge(base, base.removesuffix(name) + twin).fix(np.zeros(3), np.array([0, 0, 0, 1])))
    if options.sensor_pose:
        pose = options.sensor_pose
        x, y, z, *angles = pose if len(pose) == 6 else (pose[0], pose[1], 0, 0, 0, pose[2])
        for sensor in sensors:
            if not is_fixed(sensor, robot):
                frames.join(TfEdge(base, sensor).fix(np.array([x, y, z]), Rotation.from_euler("xyz", angles).as_quat()))


def is_fixed(frame: str, robot: TfEdge | None) -> bool:
    """By its name in any namespace (REP 105), or because the odometry is given in it."""
    return frame.rpartition("/")[2] in _FIXED_FRAMES or (robot is not None and frame == robot.parent)


def in_fixed_frame(
    seen: TopicDetections, frames: TfTree, robot: TfEdge | None, options: TrackOptions
) -> tuple[Array, str]:
    """The points (detections, 3), NaN where the sensor's place is unknown, and the name of their frame."""
    fixed = options.frame.lstrip("/") if options.frame else _choose_frame(seen, frames, robot)
    times, points, in_frame = seen.times, seen.points * (options.unit or 1), seen.in_frame
    for frame, number in seen.frames.items():
        paths = frames.paths_from(frame)
        if fixed not in paths:
            raise InputError(f"{seen.where}: nothing recorded leads from '{frame}' to '{fixed}'{suggest(fixed, paths)}")
        mine = in_frame == number
        points[mine] = frames.transform(times[mine], points[mine], frame, fixed)
    # A localiser corrects drift itself, in jumps, and a frame that the user names is taken as it is.
    is_odometry = not options.frame and fixed.rpartition("/")[2] not in ("map", "world", "earth")
    return _without_drift(seen.where, frames, robot, fixed, times, points) if is_odometry else points, fixed


def _without_drift(where: str, frames: TfTree, robot: TfEdge | None, fixed: str, times: Array, points: Array) -> Array:
    """A parked robot's gyroscope lets its heading creep, which would swing everyone whom it sees around it."""
    reached = frames.paths_from(fixed)
    base = robot.child if robot else next((name for name in reached if name.endswith(_BASE_FRAMES)), None)
    if base is None or base not in reached:
        return points
    moments = np.linspace(times.min(), times.max(), 2 + min(int(np.ptp(times)), 100_000))
    axis = (np.tile([x, 0.0, 0.0], (len(moments), 1)) for x in (0, 1))
    place, ahead = (frames.transform(moments, ends, base, fixed) @ [1, 1j, 0] for ends in axis)
    moments, place, ahead = (values[~np.isnan(place)] for values in (moments, place, ahead))
    if len(moments) < 2 or np.abs(place - place[0]).max() > _PARKED_METRES:
        return points
    turns = np.diff(np.unwrap(np.angle(ahead - place)))
    drift = np.append(
        0, np.cumsum(turns * (np.abs(turns) < np.radians(_MAX_DRIFT_DEGREES_PER_SECOND) * np.diff(moments)))
    )
    if np.degrees(np.ptp(drift)) <= _DRIFT_DEGREES:
        return points
    log.warning(
        f"{where}: the robot is parked, and its heading in '{fixed}' drifts by {np.degrees(np.ptp(drift)):.0f}°, which "
        f"was undone. If it really turned so slowly, give {option('frame', fixed)}"
    )
    centre = np.interp(times, moments, place)
    turned = centre + (points @ [1, 1j, 0] - centre) * np.exp(-1j * np.interp(times, moments, drift))
    return np.column_stack([turned.real, turned.imag, points[:, 2]])


def _choose_frame(seen: TopicDetections, frames: TfTree, robot: TfEdge | None) -> str:
    """The map, or else the nearest frame known to be fixed. Failing that, the highest, unless it is known to move."""
    sensor = next(iter(seen.frames))
    paths = frames.paths_from(sensor)
    if nearest := next((frame for frame in paths if is_fixed(frame, robot)), None):
        return _map_or(nearest, seen, frames)
    highest = [frame for frame, path in paths.items() if all(upwards for _, upwards in path)][-1]
    remedy = f"record /tf and /tf_static, or give the sensor's place on the robot with {option('sensor_pose')}"
    known_links = [*frames.links.values(), *([robot] if robot else [])]
    if any(is_fixed(link.parent, robot) and link.travel > _STANDING_METRES for link in known_links):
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


def _map_or(nearest: str, seen: TopicDetections, frames: TfTree) -> str:
    """Odometry drifts, and localisation corrects that in the map."""
    map_frame = next((frame for frame in frames.paths_from(nearest) if frame.rpartition("/")[2] == "map"), nearest)
    if map_frame == nearest or nearest.rpartition("/")[2] in ("world", "earth"):
        return nearest
    localised = (
        1 - np.isnan(frames.transform(seen.times, np.zeros((len(seen.times), 3)), nearest, map_frame)[:, 0]).mean()
    )
    if localised < _LOCALISED_SHARE:
        log.warning(
            f"{seen.where}: places are in '{nearest}', since '{map_frame}' is known for only {localised:.0%} of them"
        )
        return nearest
    log.warning(
        f"{seen.where}: places are in '{map_frame}', which does not drift; else give {option('frame', nearest)}"
    )
    return map_frame


def has_pose(seen: TopicDetections, times: Array, points: Array, fixed: str) -> Array:
    """Which detections (detections,) have a place in the fixed frame."""
    placed = np.asarray(~np.isnan(points).any(axis=1))
    if not placed.all():
        message = (
            f"{seen.where}: for {np.count_nonzero(~placed):,} of {len(placed):,} detections, the first at time "
            f"{times[~placed][0]:.3f}, no pose in '{fixed}' was recorded"
        )
        if placed.mean() < 0.5:
            raise InputError(f"{message}; their stamps and the transforms' may be on different clocks")
        log.warning(f"{message}; they are left out")
    return placed
