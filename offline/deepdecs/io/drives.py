"""A robot's commanded and measured forward speeds, from `cmd_vel` and odometry in a bag."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from deepdecs.io.bags import Bag, open_bag, stamp_seconds
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError

COMMAND_TYPES = ("geometry_msgs/msg/Twist", "geometry_msgs/msg/TwistStamped")
_ODOMETRY_TYPES = ("nav_msgs/msg/Odometry",)
#: Stamps that stray further than this from the recorder's clock run at a rate of their own, as a simulation's do.
_CLOCK_DRIFT_SECONDS = 0.5


class Speeds(NamedTuple):
    """In order of time. Each field is (samples,)."""

    times: Array
    values: Array


class RecordedDrive(NamedTuple):
    """Commanded and measured speeds, on the odometry's clock."""

    commanded: Speeds
    measured: Speeds


def read_drive(path: Path, topics: Sequence[str] = ()) -> RecordedDrive:
    """`topics` are those of the commands and of the odometry, if the bag has several."""
    if len(topics) not in (0, 2):
        raise InputError("--drive-topics takes two names, as in cmd_vel,odom")
    with open_bag(path) as bag:
        command_topic = _topic(bag, topics[:1], "cmd_vel", COMMAND_TYPES)
        odometry_topic = _topic(bag, topics[1:], "odom", _ODOMETRY_TYPES)
        commands, poses = [], []
        for topic, received, message in bag.messages([command_topic, odometry_topic]):
            if topic == command_topic:
                commands.append((received, getattr(message, "twist", message).linear.x))
            else:
                at, turn = message.pose.pose.position, message.pose.pose.orientation
                stamp = stamp_seconds(message.header.stamp)
                poses.append((received, stamp, message.twist.twist.linear.x, at.x, at.y, turn.z, turn.w))
    commanded, odometry = (rows[np.isfinite(rows).all(axis=1)] for rows in (np.array(commands), np.array(poses)))
    if not odometry[:, 1].any():
        odometry[:, 1] = odometry[:, 0]
    odometry = odometry[np.unique(odometry[:, 1], return_index=True)[1]]
    if not len(commanded) or len(odometry) < 3:
        raise InputError(f"{path}: holds too few messages on {command_topic} and {odometry_topic}")
    times = _on_odometry_clock(commanded[:, 0], received=odometry[:, 0], stamps=odometry[:, 1])
    order = np.argsort(times, kind="stable")
    return RecordedDrive(Speeds(times[order], commanded[order, 1]), _forward_speeds(odometry))


def _topic(bag: Bag, wanted: Sequence[str], usual: str, types: Sequence[str]) -> str:
    fitting = [topic for topic, kind in bag.topics.items() if kind in types]
    found = [bag.find(name) for name in wanted] or [one for one in bag.named(usual) if one in fitting] or fitting
    if len(found) != 1 or found[0] not in fitting:
        held = f"it holds {', '.join(fitting)}" if fitting else f"it holds no {types[0]}"
        raise InputError(f"{bag.path}: needs the robot's {usual}, and {held}; name both with --drive-topics CMD,ODOM")
    return found[0]


def _on_odometry_clock(times: Array, *, received: Array, stamps: Array) -> Array:
    """A Twist has no stamp, and clocks differ, so both topics are assumed to have the same delay to the recorder."""
    offsets = stamps - received
    if np.ptp(np.percentile(offsets, [5, 95])) < _CLOCK_DRIFT_SECONDS:
        return np.asarray(times + np.median(offsets))
    return np.asarray(times + np.interp(times, received, offsets))


def _forward_speeds(odometry: Array) -> Speeds:
    """The odometry's forward speeds, differentiated from its poses if the driver leaves the twist empty."""
    _, stamps, speeds, x, y, turn_z, turn_w = odometry.T
    if speeds.any():
        return Speeds(stamps, speeds)
    along = np.diff(x + 1j * y) * np.exp(-2j * np.arctan2(turn_z, turn_w))[1:]
    return Speeds((stamps[1:] + stamps[:-1]) / 2, along.real / np.diff(stamps))
