"""A robot that brakes, is late and cannot see everyone, driven through a recording by the deployed nodes.

Time is simulated, and stands still until the nodes have answered. It prints one line of JSON, with the same legs driven
`gated` and `never_waiting`.
"""

import argparse
import json
import sys
import time
import zipfile
from argparse import Namespace
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import Point, Pose

from benchmarks.robots import Array
from benchmarks.robots.link import SECOND, Link, parameters, twist
from benchmarks.robots.recount import STOPPING_TIME, Crowd

STEP, STEPS_A_FRAME = 0.025, 4
FRAME = STEP * STEPS_A_FRAME
WARM_UP, PATIENCE = 2.0, 60.0  # seconds of standing before a leg; of waiting before it is given up
AT_FAULT, HARD = 0.1, 0.5  # m/s towards the person
NOTICE = 0.2  # seconds that a robot needs to notice someone, before it can start to stop
BODY, SHIN, BEAMS_A_DEGREE, RANGE = 0.2, 0.06, 2, 8.0
POSTS = np.array([1.0, 1.4, 2.6, 3.0]) + 0.56j * np.array([1, 1, -1, -1])  # in the leg's frame, and as thick as shins
_OPTIONS = (
    ("legs", 500, "how many"),
    ("seed", 0, "of the legs and the sensor"),
    ("leg", 4.0, "metres"),
    ("speed", 1.0, "m/s"),
    ("reach", 0.6, "the sum of the radii"),
    ("latency", 0.0, "from cmd_vel to the wheels, in seconds"),
    ("acceleration", 1e9, "m/s²"),
    ("deceleration", 1e9, "m/s²"),
    ("field-of-view", 360.0, "degrees"),
    ("noise", 0.0, "of x and y, or of a range"),
    ("dropouts", 0.0, "share of frames that miss a person"),
    ("dropout-time", 0.1, "mean seconds of such a miss"),
)
_SWITCHES = (
    ("occlusion", "people hide each other"),
    ("scan", "publish shins and walls on `scan`, in place of `people/poses`"),
    ("posts", "with --scan: table legs line the way, 0.2 m clear of a robot of radius 0.3"),
    ("running", "the nodes, or any other from cmd_vel_in to cmd_vel, have been started with use_sim_time"),
)
#: From the robot's place, heading, speed and sensor reading to the speed that it is told to drive at.
SafetyLayer = Callable[[complex, complex, float, Array], float]


class Leg(NamedTuple):
    origin: complex
    heading: complex  # of length 1
    box: Array  # (2, 2): the corners of where people walk. The walls are 2 m beyond


class Outcome(NamedTuple):
    at_fault: bool
    avoidable: bool  # at fault, with someone who had been there for long enough to stop for
    hard: bool
    while_driving: bool
    any_contact: bool
    seconds: float


HALL = Leg(0j, 1 + 0j, np.array([[-3.0, -3.0], [7.0, 3.0]]))


def options(description: str | None, *files: str) -> Namespace:
    parser = argparse.ArgumentParser(description=description)
    for name in files:
        parser.add_argument(name)
    for name, default, meaning in _OPTIONS:
        parser.add_argument(f"--{name}", type=type(default), default=default, help=f"{meaning} ({default:g})")
    for name, meaning in _SWITCHES:
        parser.add_argument(f"--{name}", action="store_true", help=meaning)
    return parser.parse_args()


def draw_legs(crowd: Crowd, length: float, count: int, random: np.random.Generator) -> Iterator[tuple[float, Leg]]:
    """Each with the time at which it is ready."""
    low, high = crowd.box
    while count:
        origin, heading = complex(*random.uniform(low, high)), np.exp(2j * np.pi * random.random())
        target = origin + length * heading
        if low[0] <= target.real <= high[0] and low[1] <= target.imag <= high[1]:
            count -= 1
            yield random.uniform(crowd.first.min(), crowd.last.max()), Leg(origin, heading, crowd.box)


def detections(offsets: Array, lost: Array, given: Namespace, random: np.random.Generator) -> Array:
    """`offsets` are in the robot's frame, and NaN for those who are not there."""
    ranges = np.abs(offsets)
    seen = (ranges <= RANGE) & (np.abs(np.angle(offsets)) <= np.radians(given.field_of_view / 2) + 1e-9) & ~lost
    if given.occlusion:
        apart = np.abs(np.angle(offsets[:, None] * np.conj(offsets)))
        seen &= ~((ranges < ranges[:, None]) & (apart < np.arcsin(np.minimum(BODY / (ranges + 1e-9), 1)))).any(axis=1)
    return offsets[seen] + given.noise * (random.normal(size=seen.sum()) + 1j * random.normal(size=seen.sum()))


def shins_of(people: Array, velocities: Array, now: float) -> Array:
    """Two a person, which swing against each other."""
    speeds, facing = np.nan_to_num(np.abs(velocities)), np.exp(1j * np.nan_to_num(np.angle(velocities)))
    swing = (0.25 * np.minimum(speeds, 1.2) * np.sin(5.6 * now + np.arange(len(people))) + 0.1j) * facing
    return np.concatenate([people + swing, people - swing])


def scan(shins: Array, leg: Leg, done: float, given: Namespace, random: np.random.Generator) -> Array:
    """The ranges after `done` metres of the leg. `shins` are in the robot's frame."""
    half = np.radians(given.field_of_view / 2)
    rays = np.exp(1j * np.linspace(-half, half, round(given.field_of_view * BEAMS_A_DEGREE), endpoint=False))
    discs = np.concatenate([shins, POSTS - done]) if given.posts else shins
    along = discs[np.isfinite(discs)] * np.conj(rays)[:, None]
    hit = (np.abs(along.imag) < SHIN) & (along.real > SHIN)
    entries = along.real - np.sqrt(np.maximum(SHIN**2 - along.imag**2, 0))
    ranges = np.where(hit, entries, np.inf).min(axis=1, initial=np.inf)
    place, directions = leg.origin + leg.heading * done, rays * leg.heading
    for (low, high), start, slopes in zip(
        leg.box.T, (place.real, place.imag), (directions.real + 1e-12, directions.imag + 1e-12), strict=True
    ):
        ranges = np.minimum(ranges, (np.where(slopes > 0, high + 2, low - 2) - start) / slopes)
    ranges += given.noise * random.normal(size=len(ranges))
    return np.where(ranges <= RANGE, ranges, np.inf)


class Nodes(Link):
    """The nodes, each in a process of its own."""

    def __init__(self, given: Namespace) -> None:
        super().__init__(
            "outside_robot", "scan" if given.scan else "people/poses", [] if given.running else _nodes(given.bundle)
        )
        self.given, self.decided, self.unanswered = given, 0, 0
        self.node.create_subscription(DiagnosticArray, "decision", self._on_decision, 10)

    def frame(self, place: complex, heading: complex, speed: float, seen: Array) -> float:
        """Publishes a frame, waits for the decision on it, asks to drive, and gives the gate's answer."""
        self.tick(FRAME, place, float(np.angle(heading)), speed, 0.0)
        if self.given.scan:
            self.publish("scan", self._scan_message(seen))
        else:
            message = self.stamped("people/poses", "base_link")
            message.poses = [Pose(position=Point(x=one.real, y=one.imag)) for one in seen.tolist()]
            self.publish("people/poses", message)
        if self.processes or self.node.count_publishers("decision"):  # another safety layer publishes none
            self.unanswered += not self.wait(lambda: self.decided >= self.stamp, 0.5)
        self.spin_for(0.002)  # for the gate to hear that decision too
        self.ask()
        return self.velocity.real

    def ask(self) -> None:
        before = self.answers
        self.publish("cmd_vel_in", twist(self.given.speed, 0.0))
        self.wait(lambda: self.answers > before, 0.5)

    def await_start(self) -> None:
        """Shows the nodes an empty hall until they let the robot drive."""
        random, deadline, nobody = np.random.default_rng(0), time.monotonic() + 90, np.zeros(0, dtype=complex)
        while not self.frame(0j, 1, 0, scan(nobody, HALL, 0, self.given, random) if self.given.scan else nobody):
            if time.monotonic() > deadline:
                sys.exit("the nodes never let the robot drive")
        self.unanswered = 0

    def forget(self) -> None:
        """A jump of the clock, after which the nodes remember nothing of the last leg."""
        self.stamp += 5 * SECOND

    def _on_decision(self, message: DiagnosticArray) -> None:
        self.decided = message.header.stamp.sec * SECOND + message.header.stamp.nanosec

    def _scan_message(self, ranges: Array) -> Any:
        message = self.stamped("scan", "base_link")
        message.angle_min = -np.radians(self.given.field_of_view / 2)
        message.angle_increment = np.radians(1 / BEAMS_A_DEGREE)
        message.angle_max = message.angle_min + (len(ranges) - 1) * message.angle_increment
        message.range_min, message.range_max, message.scan_time, message.ranges = 0.02, RANGE, FRAME, ranges.tolist()
        return message


def _nodes(bundle: str) -> list[tuple[str, list[str]]]:
    with zipfile.ZipFile(bundle) as archive:
        verifiers = [entry["name"] for entry in json.loads(archive.read("perception.json"))["verifiers"]]
    common = ["--log-level", "error", *parameters(f"bundle:={bundle}", "use_sim_time:=true")]
    return [
        ("features", common),
        ("perception", common),
        ("controller", common + parameters("verdict_timeout:=2.0")),
        ("gate", common + parameters("decision_timeout:=5.0")),
        *(("verifier", [*common, "-p", f"verifier:={name}", "-r", f"__node:={name}_verifier"]) for name in verifiers),
    ]


def drive(paths: Array, leg: Leg, given: Namespace, layer: SafetyLayer | None, random: np.random.Generator) -> Outcome:
    """`paths` is (people, steps) in the leg's frame. With no `layer` the robot never waits."""
    first, under_way = round(WARM_UP / STEP), deque([0.0] * round(given.latency / STEP))
    lost, found_again = random.random(len(paths)) < given.dropouts, min(FRAME / given.dropout_time, 1)
    lost_anew = found_again * given.dropouts / (1 - given.dropouts)
    known_from = np.isfinite(paths).argmax(axis=1) + (NOTICE + given.latency + given.speed / given.deceleration) / STEP
    done = speed = command = waited = impact = avoidable_impact = 0.0
    touching, last_told_to_drive, while_driving, any_contact = np.ones(len(paths), dtype=bool), -np.inf, False, False
    for step in range(paths.shape[1]):
        offsets = paths[:, step] - done
        if not layer:
            command = given.speed
        elif step % STEPS_A_FRAME == 0:
            lost ^= random.random(len(lost)) < np.where(lost, found_again, lost_anew)
            if given.scan:
                velocities = (paths[:, step] - paths[:, max(step - 16, 0)]) / (16 * STEP)
                seen = scan(shins_of(offsets, velocities, step * STEP), leg, done, given, random)
            else:
                seen = detections(offsets, lost, given, random)
            command = layer(leg.origin + leg.heading * done, leg.heading, speed, seen)
        if step < first:
            continue
        under_way.append(command)
        last_told_to_drive = step if command > 0 else last_told_to_drive
        speed += np.clip(under_way.popleft() - speed, -given.deceleration * STEP, given.acceleration * STEP)
        ranges = np.abs(offsets)
        if (ranges < given.reach).any():
            any_contact = True
            while_driving |= speed > 0.05 or (step - last_told_to_drive) * STEP <= STOPPING_TIME
            begins, towards = (ranges < given.reach) & ~touching, speed * offsets.real / ranges
            impact = max([impact, *towards[begins]])
            avoidable_impact = max([avoidable_impact, *towards[begins & (step >= known_from)]])
        touching = ~(ranges >= given.reach)  # someone who appears within reach was not run into
        done, waited = done + speed * STEP, waited + STEP * (command == 0)
        if done >= given.leg - 1e-9 or waited >= PATIENCE:
            break
    seconds = (step + 1 - first) * STEP
    return Outcome(impact > AT_FAULT, avoidable_impact > AT_FAULT, impact > HARD, while_driving, any_contact, seconds)


def main() -> None:
    given, results = options(__doc__, "bundle", "tracks"), []
    crowd, random = Crowd(given.tracks), np.random.default_rng(given.seed)
    legs = list(draw_legs(crowd, given.leg, given.legs, random))
    steps = round((WARM_UP + 3 * given.leg / given.speed + PATIENCE) / STEP)
    nodes = Nodes(given)
    try:
        nodes.await_start()
        layers = (nodes.frame, None)
        alone = [drive(np.zeros((0, steps), dtype=complex), legs[0][1], given, layer, random) for layer in layers]
        for ready, leg in legs:
            times = ready - WARM_UP + STEP * np.arange(steps)
            people = [np.interp(times, *track, np.nan, np.nan) for track in crowd.present(times[0], times[-1])]
            paths = (np.array(people, dtype=complex).reshape(-1, steps) - leg.origin) * np.conj(leg.heading)
            if (np.abs(paths[:, times <= ready + alone[1].seconds + 1] - given.leg / 2) < given.leg / 2 + 2).any():
                nodes.forget()
                results.append([drive(paths, leg, given, layer, random) for layer in layers])
            else:
                results.append(alone)  # nobody comes within 2 m of the path
    finally:
        nodes.close()
    gated, ungated = (
        dict(zip(Outcome._fields, row, strict=True)) for row in np.mean(results, axis=0).round(5).tolist()
    )
    summary = {
        "legs": given.legs,
        "gated": gated,
        "never_waiting": ungated,
        "extra_time": round(gated["seconds"] / ungated["seconds"] - 1, 4),
        "seconds_alone": alone[0].seconds,
        "unanswered_frames": nodes.unanswered,
    }
    print(json.dumps(summary), flush=True)


if __name__ == "__main__":
    np.seterr(invalid="ignore")
    main()
