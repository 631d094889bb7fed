"""The sector in which people are seen, a detector that is turned, and odometry that lies."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest

from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.commanded_arc import Command, CommandedArc
from deepdecs_ros.mobile.input_checks.odometry import OdometryChecks
from deepdecs_ros.mobile.input_checks.sector import SectorCheck
from deepdecs_ros.mobile.intake import Placed
from deepdecs_ros.mobile.observer import Observer
from deepdecs_ros.mobile.odometry import Motion, Pose
from deepdecs_ros.mobile.sources.base import Detections
from deepdecs_ros.mobile.sources.detectors import PoseSource
from deepdecs_ros.mobile.sources.scans import ScanSource
from deepdecs_ros.mobile.world import Sensor
from support.braking_bundle import WORLD
from support.scans import ROOM, MadeUpLidar


def passers_by(seed, count=40):
    """For each frame: the robot's place, and the ids and offsets of those within 8 m. A third of them stand."""
    random = np.random.default_rng(seed)
    met = random.uniform(0, 120, count)
    places = 0.6 * met + random.uniform(-5, 5, count) * 1j
    velocities = random.normal(1.2, 0.2, count) * np.exp(2j * np.pi * random.random(count)) * (np.arange(count) % 3 > 0)
    for time in np.arange(0, 120, 0.2):
        offsets = places + velocities * (time - met) - 0.6 * time + random.normal(0, 0.03, (count, 2)) @ [1, 1j]
        ids = np.flatnonzero(np.abs(offsets) < 8)
        yield 0.6 * time + 0j, ids, offsets[ids]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("studied", "real"), [(270, 270), (360, 360), (90, 90), (90, 270), (270, 90), (360, 240)])
def test_a_sector_is_reported_if_it_is_narrower_than_the_study_s(seed, studied, real):
    check, ever = SectorCheck(Sensor(field_of_view=studied)), False
    for frame, (robot, ids, offsets) in enumerate(passers_by(seed)):
        seen = np.abs(np.angle(offsets, deg=True)) <= real / 2
        check.add(Motion(0, robot, 0.0), ids[seen], seen[seen], robot + offsets[seen])
        ever |= frame % 5 == 0 and bool(check.breaches())
    assert ever == (real < studied)
    edges = [float(breach.split("up to ")[1].split("°")[0]) for breach in check.breaches()]
    assert edges == pytest.approx([real / 2] * 2 * ever, abs=3)


def test_a_door_beside_a_parked_robot_is_no_edge():
    check, random = SectorCheck(Sensor(field_of_view=270)), np.random.default_rng(0)
    for person in range(30):
        for place in np.linspace(3j + random.uniform(-0.4, 0.4) + random.uniform(0, 0.5) * 1j, 9 + 0j, 20):
            check.add(Motion(0, 0j, 0.0), np.array([person]), np.array([True]), np.array([place]))
        assert not check.breaches()


def test_a_party_that_comes_into_view_together_is_no_edge():
    check, party = SectorCheck(Sensor(field_of_view=270)), np.arange(8)
    for along in np.linspace(0, 5, 40):
        check.add(Motion(0, 0j, 0.0), party, np.ones(8, dtype=bool), along + 1j * np.linspace(2, 6, 8))
    check.add(Motion(0, 0j, 0.0), party[:0], np.ones(0, dtype=bool), np.zeros(0, dtype=complex))
    assert not check.breaches()


class Robot:
    """Drives along x at what is asked, and stops on a fault. Its sensor and its odometry may lie."""

    def __init__(self, speed=1.0, *, is_turned=False, scan=None, yaw=0.0):
        sensor = Sensor(noise=0.01 if scan else 0.04, scan=scan)
        self.world = dataclasses.replace(WORLD, speed=speed, sensor=sensor)
        self.observer, self.sign = Observer(self.world, CommandedArc(self.world)), -1 if is_turned else 1
        self.source = ScanSource(self.world, "") if scan else PoseSource()
        self.random, self.lidar = np.random.default_rng(0), MadeUpLidar(360)
        self.frame, self.x, self.speed, self.orders = 0, 0.0, 0.0, [0.0, 0.0]
        self.is_frozen, self.is_held, self.yaw = False, False, yaw

    def drive(self, seconds, people, asked=lambda _: 1):
        """Returns each frame's fault."""
        return [self._step(people, asked) for _ in range(round(10 * seconds))]

    def _step(self, people, asked):
        self.frame += 1
        time, stamp, fault = self.frame / 10, self.frame * 10**8, ""
        self.speed += np.clip(self.orders.pop(0) * (not self.is_held) - self.speed, -0.1, 0.05)
        self.x += self.speed / 10
        motion = Motion(stamp, 0j, 0.0) if self.is_frozen else Motion(stamp, self.x + 0j, 0.0, self.speed + 0j)
        offsets = np.array(people(time), dtype=complex) - self.x
        if self.world.sensor.scan:
            message = self.lidar.message(self.x + 0j, self.yaw, ROOM, offsets + self.x)
            message.header = SimpleNamespace(stamp=SimpleNamespace(sec=0, nanosec=stamp), frame_id="base")
            seen = self.source.read(message)
        else:
            offsets = self.sign * offsets + 0.04 * self.random.normal(size=2 * len(offsets)).view(complex)
            seen = Detections(stamp, "base", np.column_stack([offsets.real, offsets.imag, 0 * offsets.real]), None)
        pose = Pose.in_plane(motion.position, 0.0)
        try:
            self.observer.observe(Placed("sensor", self.source, True, motion, seen, pose, offsets, 0.0), stamp)
        except InputError as error:
            fault = str(error)
        self.orders.append(self.world.speed * asked(time) * (not fault))
        self.observer.on_output(Command(complex(self.orders[-1]), 0.0), stamp)
        return fault


def walkers(seed):
    """Nobody stands. They pass a robot that makes about 0.4 m/s."""
    random = np.random.default_rng(seed)
    met, speeds = np.arange(0, 60, 2.0), random.normal(1.2, 0.2, 30) * np.exp(2j * np.pi * random.random(30))
    return lambda time: (0.4 * met + 3j + speeds * (time - met))[np.abs(time - met) < 4]


def stop_and_go(time):
    return time % 6 < 3


@pytest.mark.parametrize(("speed", "appears"), [(1.0, 0), (1.0, 3), (0.25, 3)])
def test_a_turned_detector_stops_the_robot_short_of_the_first_person_who_stands(speed, appears):
    robot, person = Robot(speed, is_turned=True), 6.0 * speed + 0.6
    faults = robot.drive(15, lambda time: [person] * (time > appears))
    assert "turned by 180°" in faults[-1]
    assert (robot.speed, robot.x < person - WORLD.reach) == (0, True)


@pytest.mark.parametrize("is_turned", [False, True])
def test_walkers_show_a_turned_detector_as_the_robot_starts_and_stops(is_turned):
    robot = Robot(is_turned=is_turned)
    faults = robot.drive(20, walkers(0), stop_and_go) + robot.drive(5, lambda _: [], stop_and_go)
    assert any(faults) == ("is turned by 180°" in faults[-1]) == is_turned


@pytest.mark.parametrize("degrees", [0, 90, 180, 270])
def test_a_turned_lidar_is_a_fault_within_a_metre(degrees):
    robot = Robot(0.5, scan=1, yaw=np.radians(-degrees))
    faults = robot.drive(4, walkers(0))
    assert any(faults) == (f"turned by {degrees}°" in faults[-1]) == (robot.x < 1) == bool(degrees)


def test_someone_who_really_catches_up_at_twice_the_speed_costs_one_short_stop():
    faults = Robot(0.6).drive(15, lambda time: [1.2 * time - 7] * (time > 3))
    assert 0 < sum(map(bool, faults)) < 15


@pytest.mark.parametrize(("scan", "appears"), [(None, 0), (None, 4), (1, 99)])
def test_odometry_that_froze_while_the_robot_stood_stops_it(scan, appears):
    robot = Robot(scan=scan)
    robot.is_frozen, seen_at = True, max(appears - 2, 0)
    faults = robot.drive(10, lambda time: [seen_at + 4] * (time > appears), lambda time: time > 1)
    assert np.mean(["odom may be frozen" in fault for fault in faults[50:]]) > 0.6
    assert robot.x < (1.5 if scan else seen_at + 2)


@pytest.mark.parametrize("scan", [None, 1])
def test_a_robot_that_is_held_drives_on_by_itself_once_it_is_released(scan):
    robot = Robot(scan=scan)
    robot.is_held = True
    assert not any(robot.drive(2.5, walkers(1)))
    robot.drive(8, walkers(1))
    robot.is_held = False
    assert not any(robot.drive(4.5, walkers(1))[30:])
    assert robot.speed > 0.5


def odometry_faults(change, *, speed=1.0, rate=20, publishers=1):
    """For 12 s: the robot starts, weaves, stops and starts again. `change` gives the messages for a true motion."""
    checks, place, heading, faults, motions = OdometryChecks(), 0j, 2.0, [], []
    for step in range(12 * rate):
        time = step / rate
        velocity, turn_rate = speed * np.clip(min(time % 6, 2 * (5 - time % 6)), 0, 1), 0.8 * np.sin(time / 2)
        place, heading = place + velocity * np.exp(1j * heading) / rate, heading + turn_rate / rate
        motions.append(Motion(round(time * 1e9), complex(place), heading, complex(velocity), turn_rate))
        for message in change(motions[-1], motions[max(step - round(0.4 * rate), 0)]):
            checks.checked(message, publishers)
        faults.append(checks.fault)
    return faults


WRONG_TWISTS = {
    "sign": lambda now, _: [now._replace(velocity=-now.velocity)],
    "frame": lambda now, _: [now._replace(velocity=now.velocity * np.exp(1j * now.heading))],
    "mm/s": lambda now, _: [now._replace(velocity=1000 * now.velocity)],
    "a third": lambda now, _: [now._replace(velocity=now.velocity / 3)],
    "deg/s": lambda now, _: [now._replace(turn_rate=np.degrees(now.turn_rate))],
}


@pytest.mark.parametrize(("speed", "rate"), [(1.0, 50), (0.25, 5)])
@pytest.mark.parametrize("name", WRONG_TWISTS)
def test_a_twist_that_contradicts_the_poses_is_a_fault(name, speed, rate):
    faults = odometry_faults(WRONG_TWISTS[name], speed=speed, rate=rate)
    assert all("twist contradicts" in fault for fault in faults[3 * rate :])


def test_after_that_fault_the_robot_goes_by_the_poses_until_the_twist_is_right():
    checks, speeds = OdometryChecks(), []
    for step in range(60):
        twist = -1 if step < 30 else 1.1
        speeds.append(checks.checked(Motion(step * 10**8, step / 10 + 0j, 0.0, complex(twist))).velocity)
    assert (speeds[29], speeds[-1], checks.fault) == (pytest.approx(1), 1.1, "")


@pytest.mark.parametrize("twist", [0, 1])
@pytest.mark.parametrize(("offset", "publishers"), [(0.1j, 2), (0.3, 1), (50, 2)])
def test_two_sources_of_odometry_are_a_fault(offset, publishers, twist):
    def both(now, _):
        now = now._replace(velocity=twist * now.velocity, turn_rate=twist * now.turn_rate)
        return [now, now._replace(stamp=now.stamp - 10**7, position=now.position + offset)]

    assert all("more than one node" in fault for fault in odometry_faults(both, publishers=publishers)[2:])


@pytest.mark.parametrize("rate", [5, 50])
@pytest.mark.parametrize("name", ["noise", "lag", "no twist", "jumps", "outlier", "relayed"])
def test_healthy_odometry_is_no_fault(name, rate):
    random = np.random.default_rng(0)

    def change(now, before):
        noise, second = random.normal(size=4).view(complex), now.stamp // 10**9
        return {
            "noise": [now._replace(position=now.position + 0.01 * noise[0], velocity=now.velocity + 0.1 * noise[1])],
            "lag": [now._replace(velocity=before.velocity, turn_rate=before.turn_rate)],
            "no twist": [now._replace(velocity=0j, turn_rate=0.0)],
            "jumps": [now._replace(position=now.position + 5 * (second // 2 % 2))],
            "outlier": [now._replace(position=now.position + (now.stamp == 3 * 10**9))],
            "relayed": [now, now],
        }[name]

    assert not any(odometry_faults(change, rate=rate, publishers=1 + (name == "relayed")))
