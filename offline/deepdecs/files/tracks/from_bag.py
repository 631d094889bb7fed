"""Samples from the detections in a bag, in a frame that does not move."""

from pathlib import Path
from typing import Any

import numpy as np

from deepdecs.feedback import log, progress
from deepdecs.files.bags import Bag, open_bag, stamp_seconds
from deepdecs.files.tracks.frames import Frames, Link
from deepdecs.files.tracks.options import TrackOptions, option
from deepdecs.files.tracks.placing import add_robot, have_a_place, in_fixed_frame
from deepdecs.files.tracks.samples import Samples, associated, check_sizes
from deepdecs.files.tracks.seen import NO_ID, Seen
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.people.detections import frame_of
from deepdecs_ros.people.sources import SOURCE_OF

_ODOMETRY, _TF = "nav_msgs/msg/Odometry", "tf2_msgs/msg/TFMessage"
#: The types that list people, with the topic on which the nodes expect each.
_USUAL_TOPICS = {kind: source.TOPIC for kind, source in SOURCE_OF.items()}
#: A lone obstacle that is further than this from the robot stands for nobody.
_NOBODY_METRES = 30.0
_JUMP_METRES, _RUNNING_SPEED, _MAX_JUMP_SHARE = 1.0, 6.0, 0.002


def bag_samples(path: Path, options: TrackOptions) -> Samples:
    """The detector's own ids are kept only if they follow people."""
    with open_bag(path) as bag:
        topic = _people_topic(bag, options.topic)
        seen, frames, robot = _read(bag, topic, _odom_topic(bag, options.odom, topic))
    seen.check()
    add_robot(frames, robot, seen.frames, options)
    times, ids = np.array(seen.times), np.array(seen.ids)
    points, fixed = in_fixed_frame(seen, frames, robot, options)

    kept = have_a_place(seen, times, points, fixed)
    if bag.topics[topic] == _ODOMETRY and robot and robot.child in frames.ways_from(fixed):
        kept &= ~(np.linalg.norm(frames.carry(times, points, fixed, robot.child), axis=1) > _NOBODY_METRES)
    if not kept.any():
        raise InputError(f"{path}: nobody on {topic} comes within {_NOBODY_METRES:g} m of the robot")
    times, ids, x, y = times[kept], ids[kept], points[kept, 0], points[kept, 1]
    check_sizes(path, times, x, y)
    if (ids == NO_ID).any():
        return associated(path, times, x + 1j * y)
    if not _follow_people(times, ids, x + 1j * y):
        log.info(f"{path}: the ids on {topic} pass from one person to another, so people are told apart by place")
        return associated(path, times, x + 1j * y)
    names, ids = np.unique(ids, return_inverse=True)
    # A marker's namespace is packed above its 32 bits of id.
    return Samples(times, ids, x + 1j * y, [str(name & 0xFFFFFFFF) for name in names.tolist()])


def _read(bag: Bag, topic: str, odom_topic: str | None) -> tuple[Seen, Frames, Link | None]:
    """In one pass: the detections on `topic`, the transforms, and the robot's path by its odometry."""
    tf_topics = [name for name in (*bag.named("tf"), *bag.named("tf_static")) if bag.topics[name] == _TF]
    topics = [topic, *tf_topics, *([odom_topic] if odom_topic else [])]
    seen, frames, robot = Seen(bag.path, topic, SOURCE_OF[bag.topics[topic]]()), Frames(), None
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
                raise InputError(f"{bag.path}: {recorded.topic} lacks a field of its type: {error.name}") from None
            advance(1)
    return seen, frames, robot


def _people_topic(bag: Bag, wanted: str | None) -> str:
    """The one wanted, or else one that the nodes would listen to, or else the only one that could list people."""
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
    """The robot's own odometry, if the bag leaves no doubt about it."""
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


def _follow_people(times: Array, ids: Array, positions: Array) -> bool:
    """Whether each id stays with one person. Many detectors just number what they see, anew in every message."""
    order = np.lexsort((times, ids))
    same_id = np.diff(ids[order]) == 0
    seconds, metres = np.diff(times[order])[same_id], np.abs(np.diff(positions[order]))[same_id]
    if not len(seconds):
        return False
    jumps = metres > _JUMP_METRES + _RUNNING_SPEED * seconds
    # Numbering anew gives the lowest number to someone in every message, and then any jump or gap is telling.
    first_is_always_there = len(np.unique(times[ids == ids.min()])) == len(np.unique(times))
    if first_is_always_there:
        return not (jumps.any() or seconds.max() > max(1.0, 3 * np.median(seconds)))
    return bool(jumps.mean() <= _MAX_JUMP_SHARE)
