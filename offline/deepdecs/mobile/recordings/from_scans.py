"""Samples from the scans in a bag, of a robot that is parked or drives."""

import functools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from deepdecs.feedback import log, progress
from deepdecs.io.bags import Bag, open_bag
from deepdecs.mobile.recordings.coverage import lidar_views
from deepdecs.mobile.recordings.detections import TopicDetections, silences
from deepdecs.mobile.recordings.options import TrackOptions, option
from deepdecs.mobile.recordings.samples import NoDetections, PlacedScan, Samples, check_sizes
from deepdecs.mobile.recordings.scan_tracks import find_people, joined, with_own_motion
from deepdecs.mobile.recordings.transforms import (
    TfEdge,
    TfTree,
    add_robot,
    has_pose,
    in_fixed_frame,
    is_fixed,
    read_with_frames,
)
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError, naming
from deepdecs_ros.mobile.lidar.driver import Beams, Decoder, no_return_of, range_of
from deepdecs_ros.mobile.lidar.scan import Scans
from deepdecs_ros.mobile.odometry import Pose
from deepdecs_ros.mobile.sources.base import Detections, Source, frame_of
from deepdecs_ros.mobile.sources.scans import ScanSource
from deepdecs_ros.mobile.world import Sensor

MAX_RANGES = 250_000_000
#: The origin of a lidar's frame, and the ends of its axes.
_AXES = np.vstack([np.zeros(3), np.eye(3)])
#: A faster lidar's scans are thinned to about this many a second.
_MOST_RATE = 15.0
#: A beam meets the robot's own body if it ends within this many metres, at one range, in this share of the scans.
_BODY_METRES, _SAME_RANGE, _BODY_SHARE = 0.7, 0.04, 0.8
#: Ranges that scatter by more metres than this never repeat by themselves.
_NOISY = 0.002
#: So many scans are enough to tell what a lidar is like.
_SAMPLED = 200
#: And so many to map its room.
_MAPPED = 1000


class _ScanKeeper(Source):
    """Keeps the scans, and gives each one's axes as detections, so that those are timed and placed like any others."""

    def __init__(self) -> None:
        super().__init__()
        self.beams: list[Beams] = []

    def read(self, message: Any) -> Detections:
        self.beams.append(Beams.of(message))
        return Detections.of(
            message.header, _AXES, range(len(_AXES) * (len(self.beams) - 1), len(_AXES) * len(self.beams))
        )


class _Lidar(NamedTuple):
    """One lidar's whole recording."""

    where: str
    times: Array  # (scans,), rising
    scans: Scans  # a row for each
    rate: float
    noise: float
    no_return: str
    mount: tuple[float, float, float] | None = None


def scan_samples(bag: Bag, topics: Sequence[str], options: TrackOptions) -> Samples:
    """`topics` are all of scans. The people of several lidars are merged."""
    for name in options.given("unit", "classes", "min_score"):
        raise InputError(f"{bag.path}: is read as a bag of scans, which takes no {option(name)}")
    lidars = _read_lidars(bag, _one_topic_a_lidar(bag, topics), options)
    with progress("Finding people in the scans", 2 * sum(len(lidar.times) for lidar in lidars)) as advance:
        found = [find_people(lidar.times, lidar.scans, advance) for lidar in lidars]
    walks = functools.reduce(joined, (one.walks for one in found))
    room = np.concatenate([one.room for one in found])
    if not walks:
        raise NoDetections(f"{lidars[0].where}: nobody moves in {np.ptp(lidars[0].times):.0f} s of scans", room)
    times, positions = map(np.concatenate, zip(*walks, strict=True))
    ids = np.repeat(np.arange(len(walks)), [len(walk.times) for walk in walks])
    return Samples(
        times,
        ids,
        positions,
        [str(number) for number in range(len(walks))],
        outages=silences(lidars[0].times),
        room=room,
        sensor=_facts(lidars),
        scans=[scan for lidar in lidars for scan in _for_mapping(lidar.scans)],
        views=lidar_views([(lidar.times, lidar.scans) for lidar in lidars], times, positions),
    )


def lidar_facts(path: Path, options: TrackOptions) -> dict[str, Any]:
    """What a bag shows of the robot's lidars, by the keys under `world.sensor`. Empty if it holds no scans."""
    with open_bag(path) as bag:
        topics = [topic for topic, kind in bag.topics.items() if kind in ScanSource.TYPES]
        if options.topic and topics:
            if (wanted := bag.find(options.topic)) not in topics:
                raise InputError(f"{path}: {wanted} holds no scans; these do: {', '.join(topics)}")
            topics = [wanted]
        return _facts(_read_lidars(bag, _one_topic_a_lidar(bag, topics), options)) if topics else {}


def _for_mapping(scans: Scans) -> list[PlacedScan]:
    rows = np.arange(0, len(scans.origins), len(scans.origins) // _MAPPED + 1)
    ranges, origins, first_angles = scans.only(rows)[:3]
    return list(map(PlacedScan, origins, first_angles[:, None] + scans.step * np.arange(scans.beams), ranges))


def _mount(frames: TfTree, frame: str, robot: TfEdge | None, time: float) -> tuple[float, float, float] | None:
    """A lidar's x, y and yaw on the robot, if the transforms say."""
    base = robot.child if robot else "base_link"
    if base not in frames.paths_from(frame):
        return None
    origin, forwards = frames.transform(np.full(2, time), _AXES[:2], frame, base) @ [1, 1j, 0]
    x, y, yaw = np.round([origin.real, origin.imag, np.angle(forwards - origin)], 3).tolist()
    return (x, y, yaw) if np.isfinite(origin) else None


def _one_topic_a_lidar(bag: Bag, topics: Sequence[str]) -> list[str]:
    """A filter republishes a lidar's scans in the same frame. `scan` comes first, and else the shortest name."""
    of_frame: dict[str, str] = {}
    for topic in sorted(topics, key=lambda name: (name not in bag.named("scan"), len(name), name)):
        recorded = next(iter(bag.messages([topic])), None)
        if recorded is None:
            raise InputError(f"{bag.path}: its index lists scans on {topic}, but it holds none")
        first = recorded.message
        if bag.counts[topic] * len(first.ranges) > MAX_RANGES:
            raise InputError(
                f"{bag.path}: {topic} has {bag.counts[topic] * len(first.ranges):,} ranges, past the limit of "
                f"{MAX_RANGES:,}; split the bag with `ros2 bag convert`, and give all the parts"
            )
        of_frame.setdefault(frame_of(first.header), topic)
    return list(of_frame.values())


def _read_lidars(bag: Bag, topics: list[str], options: TrackOptions) -> list[_Lidar]:
    keepers = {topic: _ScanKeeper() for topic in topics}
    seen = {topic: TopicDetections(bag.path, topic, keeper) for topic, keeper in keepers.items()}
    frames, robot = read_with_frames(bag, topics, options, lambda recorded: seen[recorded.topic].add(recorded))
    for one in seen.values():
        one.finish(bag)
    # One pose can be that of one lidar only.
    add_robot(frames, robot, dict([next(iter(seen[topics[0]].frames.items()))]), options)
    topics = _joined_up(bag, seen, frames)
    log.info(f"{bag.path}: reading the scans on {', '.join(topics)}")

    lidars, fixed = [], ""
    for topic in topics:
        axes, fixed = in_fixed_frame(seen[topic], frames, robot, options)
        placed = has_pose(seen[topic], seen[topic].times, axes, fixed)
        for name, frame in seen[topic].frames.items():
            lidar = _lidar(seen[topic], keepers[topic].beams, axes, placed & (seen[topic].in_frame == frame))
            lidars.append(lidar._replace(mount=_mount(frames, name, robot, float(np.median(lidar.times)))))
    return lidars if options.frame or is_fixed(fixed, robot) else _without_odometry(lidars)


def _joined_up(bag: Bag, seen: dict[str, TopicDetections], frames: TfTree) -> list[str]:
    """The topics whose frames the transforms join to the first one's."""
    first = next(iter(seen))
    reached = frames.paths_from(next(iter(seen[first].frames)))
    apart = [topic for topic, one in seen.items() if not all(frame in reached for frame in one.frames)]
    if apart and (first in apart or first not in bag.named("scan")):
        listed = ", ".join(f"{topic} ('{frame}')" for topic, one in sorted(seen.items()) for frame in one.frames)
        raise InputError(
            f"{bag.path}: nothing recorded says how these lidars lie to each other: {listed}. "
            f"Record /tf_static too, or choose one with {option('topic')}"
        )
    if apart:
        log.warning(f"{bag.path}: left out {', '.join(apart)}, since no transform joins it to {first}")
    return [topic for topic in seen if topic not in apart]


def _lidar(seen: TopicDetections, beams: list[Beams], axes: Array, chosen: Array) -> _Lidar:
    """The scans whose `axes` (detections, 3) are `chosen`."""
    each = len(_AXES)
    times, order = np.unique(seen.times[chosen][::each], return_index=True)
    if len(times) < 3:
        raise InputError(f"{seen.where}: {len(times)} scan(s) are too few to see anyone move")
    rate = 1 / float(np.median(np.diff(times)))
    every = max(math.ceil(rate / _MOST_RATE - 0.1), 1)
    times, order, rate = times[::every], order[::every], rate / every
    own = [beams[number // each] for number in seen.ids[chosen][::each][order]]
    axes = axes[chosen].reshape(-1, each, 3)[order]
    check_sizes(seen.where, times, axes[..., 0], axes[..., 1])
    sensor = Sensor(range_of(own), no_return=no_return_of(own[:: len(own) // _SAMPLED + 1]))
    with naming(seen.where):
        scans = _stacked(times, own, axes, sensor)

    noise, is_new = _noise(scans.ranges), np.append(True, (scans.ranges[1:] != scans.ranges[:-1]).any(axis=1))
    if noise > _NOISY and not is_new.all():
        if np.count_nonzero(is_new) < 3:
            raise InputError(f"{seen.where}: the lidar is frozen: its scans all have the same ranges")
        log.warning(f"{seen.where}: left out {np.count_nonzero(~is_new):,} scan(s) that only repeat the one before")
        times, scans = times[is_new], scans.only(is_new)
    _hide_body(scans.ranges)
    return _Lidar(seen.where, times, scans, rate, noise, sensor.no_return)


def _stacked(times: Array, beams: list[Beams], axes: Array, sensor: Sensor) -> Scans:
    """A row for each scan. `axes` (scans, 4, 3) are `_AXES` in the fixed frame."""
    decoder, count = Decoder(sensor), len(beams)
    first = decoder.decode(max(beams, key=lambda one: one.span if len(one.ranges) > 1 else 0))
    ranges = np.empty((count, len(first.ranges)), dtype=np.float32)
    poses = (np.empty(count, dtype=complex), np.empty(count))
    scans = Scans(ranges, *poses, first.step, sensor.range, first.sweep, first.range_min)
    for row, (one, ends) in enumerate(zip(beams, axes, strict=True)):
        placed = decoder.decode(one).placed(Pose((ends[1:] - ends[0]).T, ends[0]))
        if (placed.beams, placed.step) != (scans.beams, scans.step):
            raise InputError(f"the angles change at time {times[row]:.3f}; cut the bag there with `ros2 bag convert`")
        ranges[row], scans.origins[row], scans.first_angles[row] = (field[0] for field in placed[:3])
    return scans


def _sampled(ranges: Array) -> Array:
    return ranges[:: len(ranges) // _SAMPLED + 1]


def _noise(ranges: Array) -> float:
    """The standard deviation of a range, by third differences along the scan, in which a smooth wall drops out."""
    with np.errstate(invalid="ignore"):
        rough = np.abs(np.diff(np.where(_sampled(ranges) > 0, _sampled(ranges), np.nan), 3))
    rough = rough[np.isfinite(rough)]
    return float(np.median(rough) / 0.6745 / math.sqrt(20)) if len(rough) else 0.0


def _hide_body(ranges: Array) -> None:
    """It would seem to walk along with the robot. The bag does not say how large the robot is."""
    near = np.minimum(_sampled(ranges), 2 * _BODY_METRES)
    usual = np.median(near, axis=0)
    is_body = (usual < _BODY_METRES) & ((np.abs(near - usual) < _SAME_RANGE).mean(axis=0) >= _BODY_SHARE)
    # The beams beside it graze it now and then.
    body = np.flatnonzero(np.convolve(is_body, np.ones(5), "same")[: len(is_body)])
    ranges[:, body] = np.where(ranges[:, body] < _BODY_METRES, 0, ranges[:, body])


def _without_odometry(lidars: list[_Lidar]) -> list[_Lidar]:
    """A lidar that was taken to stand may show otherwise."""
    lidar, moved = lidars[0], with_own_motion(lidars[0].scans)
    if moved.stands_as(lidar.scans):
        return lidars
    metres, degrees = np.abs(moved.origins - moved.origins[0]).max(), math.degrees(np.ptp(moved.first_angles))
    message = f"{lidar.where}: by its scans the lidar did move, by {metres:.2f} m and {degrees:.0f}°"
    if len(lidars) > 1:
        raise InputError(f"{message}; record the odometry too, or choose one lidar with {option('topic')}")
    log.warning(f"{message}. Places are in its frame as that lay at first, and drift; record the odometry too")
    return [lidar._replace(scans=moved)]


def _facts(lidars: list[_Lidar]) -> dict[str, Any]:
    """By their keys under `world.sensor`. The field of view is of all the lidars, and the rest of the first."""
    first, directions = lidars[0], np.radians(np.arange(360) + 0.5)
    is_covered = np.zeros(len(directions), dtype=bool)
    for scans in (lidar.scans for lidar in lidars):
        is_covered |= ~np.isnan(scans.ranges_towards(directions))
    mounts = [lidar.mount for lidar in lidars if lidar.mount]
    own = 360 if first.scans.is_all_round else round(math.degrees(first.scans.step * first.scans.beams))
    return {
        "field_of_view": float(is_covered.sum() if len(lidars) > 1 else own),
        "range": round(first.scans.range_max, 2),
        "rate": round(first.rate, 1),
        "scan": round(math.radians(1) / first.scans.step, 2),
        "noise": round(first.noise, 3),
        "no_return": first.no_return,
    } | ({"mounts": mounts} if any(map(any, mounts)) else {})
