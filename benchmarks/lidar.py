"""A 2D lidar: real scans with labelled legs, a robot from outside the project, and what scans cost."""

import json
import resource
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.braking import write_held_out
from benchmarks.datasets import crowd_csv, public_file
from benchmarks.scan_cost import frame_costs
from benchmarks.workbench import Figure, black_box, command
from deepdecs.io.bags import open_bag, stamp_seconds
from deepdecs.mobile.recordings.from_bag import bag_samples
from deepdecs.mobile.recordings.options import TrackOptions
from deepdecs.mobile.recordings.samples import NoDetections
from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.mobile.lidar.driver import Beams, Decoder, no_return_of
from deepdecs_ros.mobile.lidar.tracker import ScanTracker
from deepdecs_ros.mobile.odometry import Pose
from deepdecs_ros.mobile.scenes import Poses
from deepdecs_ros.mobile.world import Sensor, World

_WORLD = ("--speed", 1, "--radius", 0.3, "--agent-radius", 0.3, "--leg", 4)
_ROBOT = ("--latency", 0.2, "--acceleration", 0.5, "--deceleration", 1, "--field-of-view", 270, "--occlusion")
_NOISE = ("--noise", 0.01)
_OUTSIDE_LEGS = 250


def _messages(path: Path, topic: str) -> list:
    with open_bag(path) as bag:
        return [recorded.message for recorded in bag.messages([topic])]


def _in_hindsight(path: Path, stamps: list[float]) -> list[Array]:
    """The people in each scan, as `inspect` reads them."""
    samples = bag_samples(path, TrackOptions())
    return [samples.positions[np.abs(samples.times - stamp) < 1e-3] for stamp in stamps]


def _live(scans: list, stamps: list[float]) -> list[Array]:
    """The people in each scan, as the features node knows them by then."""
    sensor = Sensor(scans[0].range_max, rate=7.5, no_return=no_return_of([Beams.of(scan) for scan in scans]))
    decoder = Decoder(sensor)
    tracker, people = ScanTracker(World(1.0, 0.3, 0.3, 4.0, sensor=sensor)), []
    for message, seconds in zip(scans, np.diff(stamps, prepend=stamps[0]), strict=True):
        scan = decoder.decode(Beams.of(message)).placed(Pose.in_plane(0j, 0.0))
        tracker.update(seconds, Poses(scan.origins, np.ones(1)), scan)
        people.append(tracker.people.recent_positions)
    return people


def labelled_legs(_: Path) -> Iterator[Figure]:
    for name in ("positive_1_extracted.bag", "positive_2_extracted.bag", "positive_3_extracted.bag"):
        path = public_file(name)
        scans, labels = _messages(path, "/training_scan"), _messages(path, "/leg_cluster_positions")
        stamps = [stamp_seconds(scan.header.stamp) for scan in scans]
        legs = [np.array([pose.position.x + 1j * pose.position.y for pose in label.poses]) for label in labels]
        for how, people in (("in hindsight", _in_hindsight(path, stamps)), ("live", _live(scans, stamps))):
            gaps = [
                np.abs(own[:, None] - seen).min(axis=1, initial=np.inf) for own, seen in zip(legs, people, strict=True)
            ]
            found, each = np.mean(np.concatenate(gaps) <= 0.5), np.mean([len(seen) for seen in people])
            target = ("95 %, with at most 3", found >= 0.95 and each <= 3) if how == "in hindsight" else ()
            measured = f"{found:.1%} of {sum(map(len, legs))} legs, with {each:.2f} people a scan"
            yield Figure(f"`{name}`, {how}", measured, *target)


def ghosts(_: Path) -> Iterator[Figure]:
    path = public_file("negative_2.bag")
    for topic in ("/left_scan", "/rear_scan", "/right_scan"):
        stamps = [stamp_seconds(scan.header.stamp) for scan in _messages(path, topic)]
        try:
            ids = bag_samples(path, TrackOptions(topic=topic)).ids
        except NoDetections:
            ids = np.zeros(0)
        a_minute, each = len(np.unique(ids)) * 60 / np.ptp(stamps), len(ids) / len(stamps)
        yield Figure(f"`negative_2.bag`, `{topic}`", f"{a_minute:.1f} ghosts a minute, {each:.2f} a scan")


def parked(_: Path) -> Iterator[Figure]:
    samples = bag_samples(public_file("demo_stationary_simple_environment.bag"), TrackOptions())
    same = np.diff(samples.ids) == 0
    metres, seconds = (
        np.bincount(samples.ids[1:][same], np.abs(np.diff(one))[same]) for one in (samples.positions, samples.times)
    )
    speeds = ", ".join(f"{speed:.2f}" for speed in np.percentile(metres / seconds, [10, 50, 90]))
    yield Figure(
        "a parked lidar",
        f"{len(samples.names)} people; the 10th, 50th and 90th percentile walk at {speeds} m/s",
    )


def _study(folder: Path, *sensor: object) -> float:
    """The CPU seconds from the recording to the bundle."""
    command("init", folder, "--tracks", crowd_csv("eth.csv"), *_WORLD, *_ROBOT, *sensor)
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    command("select", folder / "study.yaml", "--out", folder)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def _outside(robot: str, *arguments: object) -> str:
    return black_box(robot, *arguments, *_ROBOT, *_NOISE, "--scan")


def driven_from_outside(bundle: Path, tracks: Path) -> Iterator[Figure]:
    passed = _outside("scenes", bundle)
    yield Figure("`scenes.py --scan`", passed, "11 of 11", passed.startswith("11 of"))
    driven = json.loads(_outside("outside_robot", bundle, tracks, "--posts", "--legs", _OUTSIDE_LEGS))
    gated, never, work = (
        driven["gated"],
        driven["never_waiting"],
        f"`outside_robot.py --scan --posts`, {_OUTSIDE_LEGS} legs",
    )
    for name, most in (("at_fault", 0.35), ("any_contact", 1.0)):
        share = gated[name] / never[name]
        measured = f"{gated[name]:.1%} against {never[name]:.1%}: {share:.2f}"
        yield Figure(f"{work}: {name}", measured, f"at most {most}", share <= most)
    yield Figure(f"{work}: extra_time", f"{driven['extra_time']:.0%}", "at most 45 %", driven["extra_time"] <= 0.45)
    predictions = Bundle.load(bundle).simulated_predictions
    for name, seen in (("at_fault", gated["at_fault"]), ("extra_time", driven["extra_time"])):
        ratio = seen / predictions[name].value
        measured = f"{seen:.1%} against {predictions[name].value:.1%}: {ratio:.2f}"
        yield Figure(f"the same, {name} over its prediction", measured, "0.5 to 2", 0.5 <= ratio <= 2)


def among_people(folder: Path) -> Iterator[Figure]:
    with_scans, without = _study(folder / "lidar", "--scan", *_NOISE), _study(folder / "detector", *_NOISE)
    measured = f"{with_scans:.0f} s of CPU against {without:.0f} s: {with_scans / without:.2f} ×"
    yield Figure(
        "a study of `eth.csv` with `--scan`, against one without", measured, "at most 2", with_scans <= 2 * without
    )
    bundle = folder / "lidar" / "controller.bundle"
    scan, poses = frame_costs(bundle).values()
    measured = f"{scan * 1e3:.1f} ms against {poses * 1e3:.1f} ms: {scan / poses:.2f} ×"
    yield Figure("1,080 beams in the features node, against 10 poses", measured, "at most 2", scan <= 2 * poses)
    yield from driven_from_outside(bundle, write_held_out(folder / "lidar"))


BENCHMARKS = [labelled_legs, ghosts, parked, among_people]
