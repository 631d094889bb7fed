"""Carrying a bag's detections into a frame that does not move."""

import numpy as np
from scipy.spatial.transform import Rotation

from deepdecs.feedback import log
from deepdecs.files.tracks.frames import Frames, Link
from deepdecs.files.tracks.options import TrackOptions, option
from deepdecs.files.tracks.seen import Seen
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError, suggest

_FIXED_FRAMES = ("odom", "map", "world", "earth")
#: A robot that keeps within this many metres of one place stands still, and beyond the second it roams.
_STANDING_METRES, _ROAMING_METRES = 0.05, 3.0


def add_robot(frames: Frames, robot: Link | None, sensors: dict[str, int], options: TrackOptions) -> None:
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
    """By its name in any namespace (REP 105), or because the odometry is given in it."""
    return frame.rpartition("/")[2] in _FIXED_FRAMES or (robot is not None and frame == robot.parent)


def in_fixed_frame(seen: Seen, frames: Frames, robot: Link | None, options: TrackOptions) -> tuple[Array, str]:
    """The points (detections, 3), NaN where the sensor's place is unknown, and the name of their frame."""
    fixed = options.frame.lstrip("/") if options.frame else _choose_frame(seen, frames, robot)
    times, points, in_frame = seen.times, seen.points * (options.unit or 1), seen.in_frame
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


def _choose_frame(seen: Seen, frames: Frames, robot: Link | None) -> str:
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


def have_a_place(seen: Seen, times: Array, points: Array, fixed: str) -> Array:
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
