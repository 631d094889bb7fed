"""Reading a bag's transforms and odometry along with its other topics."""

from collections.abc import Callable, Collection
from typing import Any

from deepdecs.feedback import progress
from deepdecs.io.bags import Bag, Recorded, stamp_seconds
from deepdecs.mobile.recordings.bag_frames import BagFrames, Link
from deepdecs.mobile.recordings.options import TrackOptions, option
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.detections import frame_of

ODOMETRY = "nav_msgs/msg/Odometry"
_TF_TYPES = ("tf2_msgs/msg/TFMessage", "tf/msg/tfMessage")


def read_with_frames(
    bag: Bag, topics: Collection[str], options: TrackOptions, take: Callable[[Recorded], None]
) -> tuple[BagFrames, Link | None]:
    """Hands each message of `topics` to `take`. Returns the transforms, and the robot's path by its odometry."""
    tf_topics = [name for name in (*bag.named("tf"), *bag.named("tf_static")) if bag.topics[name] in _TF_TYPES]
    odom_topic = odometry_topic(bag, options.odom, topics)
    wanted = [*topics, *tf_topics, *([odom_topic] if odom_topic else [])]
    frames, robot = BagFrames(), None
    with progress("Reading the bag", sum(bag.counts[name] for name in wanted)) as advance:
        for recorded in bag.messages(wanted):
            try:
                if recorded.topic in topics:
                    take(recorded)
                elif recorded.topic == odom_topic:
                    robot = _with_pose(robot, recorded.message)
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


def _with_pose(robot: Link | None, odometry: Any) -> Link:
    robot = robot or Link(frame_of(odometry.header) or "odom", odometry.child_frame_id.lstrip("/") or "base_link")
    robot.add(stamp_seconds(odometry.header.stamp), odometry.pose.pose.position, odometry.pose.pose.orientation)
    return robot
