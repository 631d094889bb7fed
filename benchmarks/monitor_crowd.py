"""The guarantee monitor among people: its false alarms, its delay on another site, and the truth of its labels."""

import dataclasses
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.changes import describe_delays
from benchmarks.monitor import QUIET_DECISIONS, QUIET_RUNS, alarm_figure, misses_truth, on_the_edge
from benchmarks.patrols import Patrol, hindsight_labels, patrols, true_stretches
from benchmarks.workbench import ROOT, Figure, command, crowd_case, ideal_results
from deepdecs.study.sections.crowd import MadeUp
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.bundle.format2.drivers import bundle_driver
from deepdecs_ros.control.records import Decision
from deepdecs_ros.mobile.contacts import true_classes
from deepdecs_ros.mobile.tracks import Tracks
from deepdecs_ros.mobile.world import Sensor
from deepdecs_ros.monitors.guarantee.monitor import BLOCK_SECONDS, MonitorOptions
from deepdecs_ros.monitors.legs.leg_blocks import Block, Blocks
from deepdecs_ros.monitors.legs.leg_monitor import LegMonitor
from deepdecs_ros.sim.csv_files import read_clean_tracks
from deepdecs_ros.sim.site import Site
from deepdecs_ros.sim.walkers import make_crowd

#: A long run is put together from shifts of this many looks, each taken by one of several robots.
_LOOKS_PER_SHIFT, _ROBOTS_PER_SHIFT = 2000, 20
_CHANGED_RUNS, _LABELLED_RUNS = 40, 8
_SEED = 99


def _made_up_bundle() -> Bundle:
    """Of the ideal robot, which is the one that patrols."""
    return Bundle.load(ideal_results() / "controller.bundle")


def _forum_bundle(folder: Path) -> Bundle:
    out = ROOT / "out" / "forum"
    if not (out / "controller.bundle").is_file():
        robot = ("--speed", 1, "--radius", 0.3, "--agent-radius", 0.3, "--leg", 4)
        command("init", folder / "forum", "--tracks", crowd_case("forum.csv"), *robot)
        command("select", folder / "forum" / "study.yaml", "--out", out)
    return Bundle.load(out / "controller.bundle")


def _patrolled(bundle: Bundle, tracks: Tracks, robots: int, looks: int | None = None) -> tuple[Site, list[Patrol]]:
    """The crowd is cut into shifts of `looks`, or left whole. Each is driven by `robots`, which are listed together."""
    assert bundle.world
    world, random = bundle.world, np.random.default_rng(_SEED)
    site = Site.of_whole(world, tracks, [_SEED])
    in_all = int(np.ptp(tracks.times) / world.look)
    looks = looks or in_all
    starts = (
        round(tracks.times.min() / world.frame_seconds) + np.arange(in_all // looks) * looks * world.frames_per_look
    )
    return site, patrols(site, bundle_driver(bundle, random), np.repeat(starts, robots), looks, random)


def _blocks_of(site: Site, patrol: Patrol) -> list[Block]:
    blocks = Blocks(site.world, BLOCK_SECONDS)
    return [block for block in map(blocks.add, true_stretches(site, patrol)) if block]


def _quiet_runs(bundle: Bundle, tracks: Tracks) -> tuple[list[int], str]:
    """Runs with an alarm, with one if the truth is promised, and with a wrong interval; and the last run's words."""
    site, driven = _patrolled(bundle, tracks, _ROBOTS_PER_SHIFT, _LOOKS_PER_SHIFT)
    shifts, random = [_blocks_of(site, patrol) for patrol in driven], np.random.default_rng(_SEED)
    totals = Block(*np.sum([block for shift in shifts for block in shift], axis=0))
    truths = {name: getattr(totals, quantity) / totals.legs for quantity, name in bundle.simulated.items()}
    edge, times_of_day = on_the_edge(bundle, truths), len(shifts) // _ROBOTS_PER_SHIFT

    counts = np.zeros(3, dtype=int)
    for _ in range(QUIET_RUNS):
        times = (random.integers(times_of_day) + np.arange(QUIET_DECISIONS // _LOOKS_PER_SHIFT)) % times_of_day
        chosen = times * _ROBOTS_PER_SHIFT + random.integers(_ROBOTS_PER_SHIFT, size=len(times))
        monitor, edge_monitor, missed = LegMonitor(bundle, MonitorOptions()), LegMonitor(edge, MonitorOptions()), False
        for some in np.split(chosen, [1, 10]):
            blocks = [block for shift in some for block in shifts[shift]]
            monitor.add_blocks(blocks)
            edge_monitor.add_blocks(blocks)
            missed |= misses_truth(monitor, truths)
        counts += (monitor.ever_alarmed, edge_monitor.ever_alarmed, missed)
    return counts.tolist(), "; ".join(monitor.describe()[: len(truths)])


def made_up_crowd(folder: Path) -> Iterator[Figure]:
    bundle = _made_up_bundle()
    assert bundle.world
    settings = MadeUp(**bundle.provenance["recording"]["made_up"]).settings
    settings = dataclasses.replace(settings, duration=(QUIET_DECISIONS + 1) * bundle.world.look)
    (alarms, edge_alarms, uncovered), words = _quiet_runs(
        bundle, make_crowd(settings, bundle.world.agent_radius, [_SEED])
    )
    yield Figure("a new made-up crowd, in the last run", words)
    yield alarm_figure(f"runs of {QUIET_DECISIONS:,} decisions with a false alarm", alarms)
    yield alarm_figure("the same, if exactly the true values are promised", edge_alarms)
    work = "runs in which an interval missed the truth"
    yield Figure(work, f"{uncovered} of {QUIET_RUNS}", "5 %", uncovered <= QUIET_RUNS / 20)


def forum_at_home(folder: Path) -> Iterator[Figure]:
    """A real day has busy hours, in which a promise about the whole day is really broken. So there is no target."""
    counts, words = _quiet_runs(_forum_bundle(folder), read_clean_tracks(crowd_case("forum.csv")))
    yield Figure("the forum's bundle on `forum.csv`, in the last run", words)
    works = ("runs with a warning", "the same, if the day's means are promised", "runs in which an interval missed one")
    for work, count in zip(works, counts, strict=True):
        yield Figure(work, f"{count} of {QUIET_RUNS}")


def _first_alarm(bundle: Bundle, site: Site, patrol: Patrol) -> float:
    """In looks. The monitor gets nothing but the decisions, and the labels that the robot makes."""
    monitor, look = LegMonitor(bundle, MonitorOptions()), round(site.world.look * 1e9)
    for number, go in enumerate(patrol.go.tolist()):
        monitor.on_decision(Decision(bundle.id, number * look, "go" if go else "wait", safe=not go))
    for label in hindsight_labels(site, patrol):
        monitor.on_label(label)
        if monitor.ever_alarmed:
            return label.stamp / look
    return math.inf


def forum_meets_eth(folder: Path) -> Iterator[Figure]:
    bundle = _forum_bundle(folder)
    site, driven = _patrolled(bundle, read_clean_tracks(crowd_case("eth.csv")), _CHANGED_RUNS)
    delays = np.array([_first_alarm(bundle, site, patrol) for patrol in driven])
    work = f"the forum's bundle on `eth.csv`, which lasts {len(driven[0].go):,} decisions"
    yield Figure(work, describe_delays(delays, "decisions"), "noticed", bool(np.isfinite(delays).mean() >= 0.95))


def labels_in_hindsight(folder: Path) -> Iterator[Figure]:
    """The robot has only its detections. The labels that they are held against come from the recording's tracks."""
    bundle, tracks = _forum_bundle(folder), read_clean_tracks(crowd_case("eth.csv"))
    assert bundle.world
    for sensor in (Sensor(), Sensor(noise=0.05, dropouts=0.1)):
        world = dataclasses.replace(bundle.world, sensor=sensor)
        site, driven = _patrolled(dataclasses.replace(bundle, world=world), tracks, _LABELLED_RUNS)
        classes, contacts = np.zeros((2, 2), dtype=int), np.zeros(2, dtype=int)  # the first by true class and label
        for patrol in driven:
            labels, blocks = list(hindsight_labels(site, patrol)), Blocks(world, BLOCK_SECONDS)
            truths = true_classes(
                tracks, world, patrol.frames * world.frame_seconds, patrol.positions, patrol.directions
            )
            for true_class, label in zip(truths, labels[:: world.frames_per_look], strict=True):
                if label.true_class is not None:
                    classes[true_class, int(label.true_class)] += 1
            seen = filter(None, (blocks.add(label.stretch) for label in labels if label.stretch))
            contacts += [sum(block.contact for block in one) for one in (seen, _blocks_of(site, patrol))]
        yield Figure(
            f"labels on `eth.csv`, with noise of {sensor.noise:g} m and {sensor.dropouts:.0%} dropouts",
            f"{classes[1, 1]:,} of {classes[1].sum():,} collision courses found, and {classes[0, 1]} in "
            f"{classes[0].sum():,} clear looks; {contacts[0]} legs with a contact, of {contacts[1]} true ones",
        )


BENCHMARKS = (made_up_crowd, forum_at_home, forum_meets_eth, labels_in_hindsight)
