"""A rectangular robot with a lidar indoors: a study with no recording, the black-box scenes, and a closed loop."""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.workbench import Figure, black_box, command
from deepdecs.mobile.building import generate_building
from deepdecs.mobile.floor_plan import between_walls
from deepdecs.mobile.policies import bundle_policy
from deepdecs.mobile.rollouts import drive, ungated
from deepdecs.mobile.sensor_models import Discs, cast
from deepdecs.mobile.simulation import simulate_legs
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.mobile.blind_corners import with_phantoms
from deepdecs_ros.mobile.changes import Changes
from deepdecs_ros.mobile.free_space import FreeSpace, Twists
from deepdecs_ros.mobile.lidar.survey import Surveyor
from deepdecs_ros.mobile.lidar.tracker import ScanTracker
from deepdecs_ros.mobile.scenes import Arcs, Poses
from deepdecs_ros.mobile.world import Sensor, World
from deepdecs_ros.sim.rates import BlockSums
from deepdecs_ros.sim.site import fresh_site
from deepdecs_ros.workers import Cores

_ROBOT = {"length": 0.9, "width": 0.6, "speed": 1.2, "latency": 0.15, "acceleration": 0.6, "deceleration": 1.2}
_OTHER_ROBOT = {"length": 0.6, "width": 0.45, "speed": 0.8, "latency": 0.2, "acceleration": 0.5, "deceleration": 0.8}


def _corners(robot: dict[str, float]) -> tuple[tuple[float, float], ...]:
    x, y = robot["length"] / 2, robot["width"] / 2
    return (x, y), (x, -y), (-x, -y), (-x, y)


def _study(folder: Path, robot: dict[str, float]) -> Iterator[Figure]:
    motion = [f"--{key}={value}" for key, value in robot.items() if key not in ("length", "width")]
    first = command("init", folder, "--scan", "--footprint", [*map(list, _corners(robot))], *motion)
    cost = command("run", folder / "study.yaml", "--out", folder / "out", may_disagree=True)
    cost, name = (
        cost._replace(seconds=first.seconds + cost.seconds),
        "{length} × {width} m at {speed} m/s".format(**robot),
    )
    yield Figure(f"{name}: init to report", str(cost), "240 s, 2 GiB", cost.seconds <= 240 and cost.megabytes <= 2147)
    passed = black_box("indoors", folder / "out" / "controller.bundle", *(f"--{key}={robot[key]}" for key in robot))
    yield Figure(f"{name}: indoors", passed, "all", passed.startswith("30 of"))


def default_robot(folder: Path) -> Iterator[Figure]:
    yield from _study(folder, _ROBOT)
    yield from closed_loop(folder / "out" / "controller.bundle")


def other_robot(folder: Path) -> Iterator[Figure]:
    yield from _study(folder, _OTHER_ROBOT)


def closed_loop(path: Path, legs: int = 200) -> Iterator[Figure]:
    """Box2D behind the nodes, in a fresh crowd. The rollouts of the same legs show what is chance and what is model."""
    bundle = Bundle.load(path)
    site = fresh_site(bundle, 0)
    blocks = simulate_legs(path, site, legs, Changes(), Cores())[0].tally.blocks
    observed = BlockSums(**{name: np.array(values) for name, values in blocks.items()})
    for quantity, lowest, highest in (("extra_time", 0.75, 1.25), ("at_fault", 0.5, 2.0)):
        predicted, found = bundle.predictions[bundle.simulated[quantity]].value, observed.rate(quantity).value
        is_met = lowest * found <= predicted <= highest * found
        figures = f"predicted {predicted:.1%}, observed {found:.1%}"
        yield Figure(f"closed loop, {legs} legs: {quantity}", figures, f"{lowest} to {highest} times", is_met)
    yield Figure("Box2D behind the nodes", _described(observed))
    for name, policy in (("rollouts of the same legs", bundle_policy(bundle)), ("ungated", ungated)):
        yield Figure(name, _described(drive(site, site.legs(legs), policy).block_sums()))


def _described(sums: BlockSums) -> str:
    counts = f"at fault {sums.at_fault.sum():.0f}, hard {sums.hard.sum():.0f}, any {sums.any_contact.sum():.0f}"
    return f"{counts}, extra time {sums.extra_time.value:.1%}"


def layer_cost(folder: Path, routes: int = 10) -> Iterator[Figure]:
    """The median CPU time for a scan of 1,080 beams, with the commands at full speed along a building's routes."""
    sensor, motion = Sensor(noise=0.01, field_of_view=270, scan=4), {"latency": 0.15, "deceleration": 1.2}
    world = World(1.2, 0.55, 0.25, 10.0, slow=0.25, sensor=sensor, footprint=_corners(_ROBOT), **motion)  # type: ignore[arg-type]
    world, random = between_walls(world, generate_building([1]), None), np.random.default_rng(0)
    nobody, speed, stamps = Discs(np.zeros(0, dtype=int), np.zeros(0, dtype=complex), np.zeros(0)), np.full(1, 1.2), []
    for route in range(routes):
        path, layer = world.paths.only(np.array([route])), FreeSpace(world)
        surveyor, tracker = Surveyor(world), ScanTracker(world)
        for frame in range(int(path.lengths[0] / world.speed / world.frame_seconds)):
            positions, headings, curvatures = path.at(speed * frame * world.frame_seconds)
            robot, twist = Poses(positions, headings), Twists(speed + 0j, speed * curvatures)
            scans, times = cast(world, robot, nobody, random), [time.process_time()]
            survey = surveyor.survey(world.frame_seconds, robot, scans)
            layer.update(frame * world.frame_seconds, robot, survey)
            layer.limit(twist, twist, twist)
            times.append(time.process_time())
            tracker.update(world.frame_seconds, robot, scans)
            people = tracker.tracked()
            times.append(time.process_time())
            with_phantoms(world, people, survey.views, Arcs(*robot, curvatures, speed, np.ones(1)))
            stamps.append([*times, time.process_time()])
    free_space, tracking, corners = 1e3 * np.median(np.diff(stamps), axis=0)
    yield Figure("the free-space layer: a scan and a command", f"{free_space:.2f} ms", "1 ms", free_space <= 1)
    yield Figure("tracking on the same scans, and finding blind corners", f"{tracking:.2f} ms, {corners:.2f} ms")


BENCHMARKS = (layer_cost, default_robot, other_robot)
