"""Samples from the detections in a bag, in a frame that does not move."""

from pathlib import Path

import numpy as np

from deepdecs.feedback import log
from deepdecs.io.bags import Bag, open_bag
from deepdecs.mobile.recordings.coverage import detector_views
from deepdecs.mobile.recordings.detections import NO_ID, TopicDetections
from deepdecs.mobile.recordings.options import TrackOptions, option
from deepdecs.mobile.recordings.samples import Samples, associated, check_sizes
from deepdecs.mobile.recordings.transforms import (
    ODOMETRY,
    add_robot,
    has_pose,
    in_fixed_frame,
    is_fixed,
    read_with_frames,
)
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.sources import SOURCE_OF
from deepdecs_ros.mobile.sources.base import Selection
from deepdecs_ros.mobile.sources.scans import ScanSource

#: The types that list people, with the topic on which the nodes expect each.
_USUAL_TOPICS = {kind: source.TOPIC for kind, source in SOURCE_OF.items()}
(_LASER_SCAN,) = ScanSource.TYPES
#: A lone obstacle that is further than this from the robot stands for nobody.
_NO_OBSTACLE_METRES = 30.0
_JUMP_METRES, _RUNNING_SPEED, _MAX_JUMP_SHARE = 1.0, 6.0, 0.002


def bag_samples(path: Path, options: TrackOptions) -> Samples:
    with open_bag(path) as bag:
        topics = _topics_to_read(bag, options.topic)
        if bag.topics[topics[0]] != _LASER_SCAN:
            return _detected_samples(bag, topics[0], options)
        from deepdecs.mobile.recordings.from_scans import scan_samples  # SciPy's filters are slow to import

        return scan_samples(bag, topics, options)


def _detected_samples(bag: Bag, topic: str, options: TrackOptions) -> Samples:
    selection = Selection(options.classes or (), options.min_score or 0)
    seen = TopicDetections(bag.path, topic, SOURCE_OF[bag.topics[topic]](selection))
    frames, robot = read_with_frames(bag, [topic], options, seen.add)
    seen.finish(bag)
    add_robot(frames, robot, seen.frames, options)
    times, ids = seen.times, seen.ids
    points, fixed = in_fixed_frame(seen, frames, robot, options)

    kept = has_pose(seen, times, points, fixed)
    if bag.topics[topic] == ODOMETRY and robot and robot.child in frames.paths_from(fixed):
        kept &= ~(np.linalg.norm(frames.transform(times, points, fixed, robot.child), axis=1) > _NO_OBSTACLE_METRES)
    if not kept.any():
        raise InputError(f"{bag.path}: nobody on {topic} comes within {_NO_OBSTACLE_METRES:g} m of the robot")
    times, ids, x, y = times[kept], ids[kept], points[kept, 0], points[kept, 1]
    check_sizes(bag.path, times, x, y)
    carriers = [name for name in [*seen.frames, robot and robot.child] if name in frames.paths_from(fixed)]
    carrier = next((name for name in carriers if name and name != fixed and not is_fixed(name, robot)), None)
    views = detector_views(frames, carrier, fixed, times, x + 1j * y) if carrier else None
    return _identified(bag.path, topic, times, ids, x + 1j * y)._replace(outages=seen.outages, views=views)


def _identified(path: Path, topic: str, times: Array, ids: Array, positions: Array) -> Samples:
    """The detector's own ids are kept only if they follow people."""
    if (ids == NO_ID).any():
        return associated(path, times, positions)
    if not _ids_are_stable(times, ids, positions):
        log.warning(f"{path}: the ids on {topic} pass from one person to another, so people are told apart by place")
        return associated(path, times, positions)
    names, ids = np.unique(ids, return_inverse=True)
    # A marker's namespace is packed above its 32 bits of id.
    return Samples(times, ids, positions, [str(name & 0xFFFFFFFF) for name in names.tolist()])


def _topics_to_read(bag: Bag, wanted: str | None) -> list[str]:
    """The one wanted; or one that the nodes would listen to; or the only one that could list people; or all scans."""
    if wanted:
        topic, readable = bag.find(wanted), [*_USUAL_TOPICS, _LASER_SCAN]
        if bag.topics[topic] not in readable:
            raise InputError(f"{bag.path}: {topic} is a {bag.topics[topic]}, not one of {', '.join(readable)}")
        return [topic]
    usual = [[topic for topic in bag.named(name) if bag.topics[topic] == kind] for kind, name in _USUAL_TOPICS.items()]
    # Any other odometry is more likely the robot's own.
    others = [topic for topic, kind in bag.topics.items() if kind in _USUAL_TOPICS and kind != ODOMETRY]
    scans = [topic for topic, kind in bag.topics.items() if kind == _LASER_SCAN]
    candidates = next((topics for topics in usual if topics), others)
    if scans and len(candidates) != 1 and not any(usual):
        return scans
    if len(candidates) != 1:
        listed = ", ".join(f"{topic} ({bag.topics[topic]})" for topic in candidates or bag.topics) or "no messages"
        raise InputError(f"{bag.path}: say which topic lists the people with {option('topic')}; it holds {listed}")
    instead = f"; to find them in the scans, give {option('topic', scans[0])}" if scans else ""
    log.info(f"{bag.path}: taking people from {candidates[0]}{instead}")
    return candidates


def _ids_are_stable(times: Array, ids: Array, positions: Array) -> bool:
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
