"""The sector in which people are seen, and the way round in which the detector is mounted."""

import numpy as np
import pytest

from deepdecs_ros.mobile.input_checks import MountingCheck, OdometryChecks, SectorCheck
from deepdecs_ros.mobile.odometry import Motion
from deepdecs_ros.mobile.world import Sensor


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


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("is_turned", [False, True])
def test_a_detector_that_is_turned_half_round_is_noticed_in_a_crowd(seed, is_turned):
    check, warned = MountingCheck(), []
    for robot, ids, offsets in passers_by(seed):
        check.add(robot, ids, robot - offsets if is_turned else robot + offsets)
        warned.append("turned by 180°" in check.warning)
    assert any(warned) == warned[-1] == is_turned


def test_two_metres_towards_someone_who_stands_are_enough():
    check = MountingCheck()
    for robot in np.linspace(0, 2, 21) + 0j:
        assert not check.warning
        check.add(robot, np.array([7]), np.array([robot - (3 - robot)]))
    assert check.warning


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
