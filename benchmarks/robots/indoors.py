"""A rectangular robot with a lidar and a pure-pursuit planner, driven through the scenes of indoor_scenes.py.

Time is simulated, and stands still until the safety layer has answered. This prints a line for each scene, and exits
with 1 if one fails.
"""

import argparse
import json
import re
import sys
from argparse import Namespace
from collections import deque
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray

from benchmarks.robots import Array
from benchmarks.robots.indoor_scenes import ANGLES, SCENES, Scan, Scene
from benchmarks.robots.link import SECOND, Link, parameters, twist
from benchmarks.robots.outside_robot import BODY, SHIN, shins_of

STEP, STEPS_A_SCAN, WARM_UP = 0.05, 2, 3.0
LOOKAHEAD = 0.8
TURN_ACCELERATION = 3.0  # rad/s²
_ROBOT = {"length": 0.9, "width": 0.6, "speed": 1.2, "latency": 0.15, "acceleration": 0.6, "deceleration": 1.2}


class Twist(NamedTuple):
    velocity: complex = 0j  # in the robot's frame
    turn_rate: float = 0.0


class Outcome(NamedTuple):
    seconds: float | None  # to arrive, if it did
    impact: float | None  # the highest speed into anything that it touched


def options() -> Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "layer", help="a bundle; `none` for no safety layer; `running` for any node from cmd_vel_in to cmd_vel"
    )
    parser.add_argument("--only", default="", help="a regular expression for the scenes' names")
    for name, default in _ROBOT.items():
        parser.add_argument(f"--{name}", type=float, default=default, help=f"({default:g})")
    return parser.parse_args()


class Layer(Link):
    """The runtime and the gate on a bundle, or whatever is `running`."""

    def __init__(self, bundle: str, settings: tuple[str, ...]) -> None:
        timeouts = [f"{name}_timeout:=20.0" for name in ("data", "verdict", "decision")]
        arguments = [
            "--log-level",
            "fatal",
            *parameters(f"bundle:={bundle}", "use_sim_time:=true", *settings, *timeouts),
        ]
        super().__init__(
            "indoor_robot", "scan", [] if bundle == "running" else [("runtime", arguments), ("gate", arguments)]
        )
        self.status: dict[str, Any] = {}
        self.node.create_subscription(DiagnosticArray, "gate_status", self._on_status, 10)
        if not self.wait(self._is_listening, 90):
            self.close()
            sys.exit("nothing listens on scan and cmd_vel_in")
        self.spin_for(2)

    def scan(self, scan: Scan) -> None:
        message, angles = self.stamped("scan", "base_link"), scan.angles
        message.angle_min, message.angle_max, message.angle_increment = angles[0], angles[-1], angles[1] - angles[0]
        message.range_min, message.range_max = float(scan.range_min), float(scan.range_max)
        message.scan_time, message.ranges = STEP * STEPS_A_SCAN, scan.ranges.tolist()
        self.publish("scan", message)
        self.wait(lambda: (self.status.get("decided") or 0) >= self.stamp, 1 if self.processes else 0.01)

    def command(self, asked: Twist) -> Twist:
        answers, answered = self.answers, self.status.get("commands", 0)
        self.publish("cmd_vel_in", twist(*asked))
        if self.processes:
            self.wait(lambda: self.status.get("commands", 0) > answered, 1)
        self.wait(lambda: self.answers > answers, 0.02 if self.processes else 0.07)
        return Twist(self.velocity, self.turn_rate)

    def _is_listening(self) -> bool:
        is_heard = all(self.publishers[topic].get_subscription_count() for topic in ("scan", "cmd_vel_in"))
        return is_heard and bool(self.status or not self.processes)

    def _on_status(self, message: DiagnosticArray) -> None:
        status = message.status[0]
        self.status = {"name": status.name} | {pair.key: json.loads(pair.value) for pair in status.values}


def cast(walls: Array, shins: Array) -> Array:
    """The range of each beam. `walls` (n, 2) and `shins` (m,) are in the robot's frame."""
    rays = np.exp(1j * ANGLES)[:, None]
    start, end, along = walls[:, 0] / rays, walls[:, 1] / rays, shins / rays
    crossings = start.real + (end - start).real * start.imag / (start - end).imag
    on_walls = np.where(start.imag * end.imag <= 0, crossings, -1)
    hits = np.hstack([on_walls, along.real - np.sqrt(SHIN**2 - along.imag**2)])
    return np.where(hits > 0, hits, np.inf).min(axis=1)


def touch(walls: Array, people: Array, half: complex, motion: Twist) -> float | None:
    """If the robot touches anything, the speed of the part that does: for a person, its speed towards them."""
    points = np.concatenate(
        [people, *(np.linspace(start, end, int(abs(end - start) / 0.02) + 2) for start, end in walls)]
    )
    on_robot = np.clip(points.real, -half.real, half.real) + 1j * np.clip(points.imag, -half.imag, half.imag)
    gaps = np.abs(points - on_robot) - BODY * (np.arange(len(points)) < len(people))
    least = gaps.argmin()
    if gaps[least] > 0.01:
        return None
    moving = motion.velocity + 1j * motion.turn_rate * on_robot[least]
    if least < len(people):
        return (moving * np.exp(-1j * np.angle(points[least] - on_robot[least]))).real
    return abs(moving)


class Planner:
    """Pure pursuit, which slows for bends and for the goal."""

    def __init__(self, scene: Scene, given: Namespace) -> None:
        self._scene, self._given, self._random, self._speed = scene, given, np.random.default_rng(1), 0.0
        sides = pairwise(np.array(scene.path, dtype=complex))
        #: A point every centimetre.
        self._path = np.concatenate(
            [np.linspace(a, b, max(round(abs(b - a) * 100), 1), endpoint=False) for a, b in sides]
        )

    def plan(self, place: complex, heading: complex) -> tuple[Twist, float]:
        """The command, and the metres that are left."""
        scene, given, path = self._scene, self._given, self._path
        at = np.abs(path - place).argmin()
        left, onward = (len(path) - 1 - at) / 100, (path[-1] - path[-2]) * 100
        if scene.drive == "spin":
            return Twist(0j, 0.8), left
        aim = path[min(at + round(100 * LOOKAHEAD), len(path) - 1)] + onward * max(LOOKAHEAD - left, 0)
        target = (aim - place) / heading
        self._speed = min(
            scene.speed * given.speed, np.sqrt(0.8 * left) + 0.02, self._speed + given.acceleration * STEP
        )
        if scene.drive == "sideways":
            return Twist(self._speed * target / abs(target)), left
        curvature = 2 * target.imag / abs(target) ** 2
        self._speed = min(self._speed, max(0.3, 0.5 / max(abs(curvature), 1e-6)))
        speed = -self._speed if scene.drive == "reverse" else self._speed
        return Twist(speed + 0j, speed * curvature + self._random.normal(0, scene.jitter) * speed / given.speed), left


def accelerated(motion: Twist, wanted: Twist, given: Namespace) -> Twist:
    """After one step."""
    change, most_turn = wanted.velocity - motion.velocity, TURN_ACCELERATION * STEP
    limit = STEP * (given.acceleration if abs(wanted.velocity) > abs(motion.velocity) else given.deceleration)
    return Twist(
        motion.velocity + change * min(limit / max(abs(change), 1e-12), 1),
        motion.turn_rate + np.clip(wanted.turn_rate - motion.turn_rate, -most_turn, most_turn),
    )


def drive(scene: Scene, given: Namespace, layer: Layer | None, seconds: float) -> Outcome:
    planner, noise, half = Planner(scene, given), np.random.default_rng(2), complex(given.length, given.width) / 2
    place, yaw, motion, impact = complex(scene.path[0]), 0.0, Twist(), None
    under_way = deque([Twist()] * round(given.latency / STEP))
    for step in range(-round(WARM_UP / STEP), round(seconds / STEP)):
        now, heading = step * STEP, np.exp(1j * yaw)
        walls = (np.array([*scene.walls, *scene.things(now)], dtype=complex) - place) / heading
        people, before = (np.array(scene.people(moment), dtype=complex) for moment in (now, now - STEP))
        command, left = planner.plan(place, heading) if step >= 0 else (Twist(), np.inf)
        if left < 0.05 or (scene.drive == "spin" and yaw > np.pi):
            return Outcome(now, impact)
        if layer:
            layer.tick(STEP, place, yaw, *motion)
            if step % STEPS_A_SCAN == 0:
                shins = (shins_of(people, (people - before) / STEP, now) - place) / heading
                layer.scan(scene.lidar(cast(walls, shins) + noise.normal(0, 0.01, len(ANGLES)), now))
            command = layer.command(command)
        under_way.append(command)
        motion = accelerated(motion, under_way.popleft(), given)
        if (speed := touch(walls, (people - place) / heading, half, motion)) is not None:
            impact = max(impact or 0.0, speed)
            if impact > scene.allowed_impact:
                break
        place, yaw = place + motion.velocity * heading * STEP, yaw + motion.turn_rate * STEP
    return Outcome(None, impact)


def play(name: str, scene: Scene, given: Namespace, layer: Layer | None) -> bool:
    alone = drive(scene.emptied(), given, None, 60).seconds
    if alone is None:
        sys.exit(f"{name}: this robot takes over a minute even with nothing in its way")
    limit = scene.slack and scene.slack * alone + 2
    if layer:
        layer.stamp += 100 * SECOND  # it forgets the last scene
    seconds, impact = drive(scene, given, layer, limit or scene.seconds or alone + 2)
    right = (impact is None or impact <= scene.allowed_impact) and (seconds is not None or not limit)
    outcome = "does not arrive" if seconds is None else f"arrives in {seconds:.1f} s"
    outcome += f" (limit {limit:.1f} s)" * bool(limit) + ("" if impact is None else f", touches at {impact:.2f} m/s")
    print(f"{'ok  ' if right else 'FAIL'} {name}: {outcome}", flush=True)
    return bool(right)


def main() -> bool:
    given, passed = options(), 0
    scenes = {name: scene for name, scene in SCENES.items() if re.search(given.only, name)}
    for settings in dict.fromkeys(scene.parameters for scene in scenes.values()):
        layer = None if given.layer == "none" else Layer(given.layer, settings)
        try:
            passed += sum(play(name, one, given, layer) for name, one in scenes.items() if one.parameters == settings)
        finally:
            if layer:
                layer.close()
    print(f"{passed} of {len(scenes)} scenes")
    return passed < len(scenes)


if __name__ == "__main__":
    np.seterr(all="ignore")
    sys.exit(main())
