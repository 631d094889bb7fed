"""Carrying a bag's detections into a frame that does not move."""

import numpy as np
from scipy.spatial.transform import Rotation

from deepdecs.feedback import log
from deepdecs.mobile.recordings.bag_frames import BagFrames, Link
from deepdecs.mobile.recordings.options import TrackOptions, option
from deepdecs.mobile.recordings.seen import Seen
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError, suggest

_FIXED_FRAMES = ("odom", "map", "world", "earth")
#: A robot that keeps within this many metres of one place stands still, and beyond the second it roams.
_STANDING_METRES, _ROAMING_METRES = 0.05, 3.0
_BASE_FRAMES = ("base_link", "base_footprint")
#: A robot within this many metres of one place is parked, and no turn that it makes on purpose is this slow.
_PARKED_METRES, _CREEPING_DEGREES_A_SECOND = 0.3, 1.0
_DRIFT_DEGREES = 2.0
#: The map is preferred only if the robot was localised in it for this share of the detections.
_LOCALISED_SHARE = 0.8


def add_robot(frames: BagFrames, robot: Link | None, sensors: dict[str, int], options: TrackOptions) -> None:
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
            if not is_fixed(sensor, robot):
                frames.join(Link(base, sensor).fix(np.array([x, y, z]), Rotation.from_euler("xyz", angles).as_quat()))


def is_fixed(frame: str, robot: Link | None) -> bool:
    """By its name in any namespace (REP 105), or because the odometry is given in it."""
    return frame.rpartition("/")[2] in _FIXED_FRAMES or (robot is not None and frame == robot.parent)


def in_fixed_frame(seen: Seen, frames: BagFrames, robot: Link | None, options: TrackOptions) -> tuple[Array, str]:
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
    _warn_of_drift(seen.where, frames, robot, fixed, times)
    return points, fixed


def _warn_of_drift(where: str, frames: BagFrames, robot: Link | None, fixed: str, times: Array) -> None:
    """A parked robot's gyroscope lets its heading creep, which swings everyone whom it sees around it."""
    reached = frames.ways_from(fixed)
    base = robot.child if robot else next((name for name in reached if name.endswith(_BASE_FRAMES)), None)
    if base is None or base not in reached:
        return
    moments = np.linspace(times.min(), times.max(), 200)
    place, ahead = (frames.carry(moments, np.tile([x, 0.0, 0.0], (200, 1)), base, fixed) @ [1, 1j, 0] for x in (0, 1))
    known = ~np.isnan(place)
    if known.sum() < 2 or np.abs(place[known] - place[known][0]).max() > _PARKED_METRES:
        return
    heading = np.degrees(np.unwrap(np.angle((ahead - place)[known])))
    turns = np.diff(heading)
    crept = np.ptp(np.cumsum(np.append(0, turns[np.abs(turns) < _CREEPING_DEGREES_A_SECOND * np.diff(moments[known])])))
    if crept > _DRIFT_DEGREES:
        log.warning(
            f"{where}: the robot is parked, but its heading in '{fixed}' drifts by {crept:.0f}°, which moves whoever "
            f"is 5 m away by {min(5 * np.radians(crept), 10):.1f} m. If it never turned, give {option('frame', base)}"
        )


def _choose_frame(seen: Seen, frames: BagFrames, robot: Link | None) -> str:
    """The map, or else the nearest frame known to be fixed. Failing that, the highest, unless it is known to move."""
    sensor = next(iter(seen.frames))
    ways = frames.ways_from(sensor)
    if nearest := next((frame for frame in ways if is_fixed(frame, robot)), None):
        return _map_or(nearest, seen, frames)
    highest = [frame for frame, way in ways.items() if all(upwards for _, upwards in way)][-1]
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


def _map_or(nearest: str, seen: Seen, frames: BagFrames) -> str:
    """Odometry drifts, and localisation corrects that in the map."""
    chart = next((frame for frame in frames.ways_from(nearest) if frame.rpartition("/")[2] == "map"), nearest)
    if chart == nearest or nearest.rpartition("/")[2] in ("world", "earth"):
        return nearest
    localised = 1 - np.isnan(frames.carry(seen.times, np.zeros((len(seen.times), 3)), nearest, chart)[:, 0]).mean()
    if localised < _LOCALISED_SHARE:
        log.warning(
            f"{seen.where}: places are in '{nearest}', since '{chart}' is known for only {localised:.0%} of them"
        )
        return nearest
    log.warning(f"{seen.where}: places are in '{chart}', which does not drift; else give {option('frame', nearest)}")
    return chart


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
