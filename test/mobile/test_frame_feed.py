"""A live detector has a rate of its own, and its frames come late."""

import math

import numpy as np
import pytest

from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.frame_feed import Lookout
from deepdecs_ros.mobile.odometry import Motion, Odometer, Speedometer
from support.crowd_bundle import WORLD

START, MILLISECOND = 1_766_000_000_123_456_789, 1_000_000
NOBODY = np.zeros(0, dtype=complex)


def see(lookout, milliseconds, *, empty=False):
    """Someone walks along x at 1.5 m/s."""
    robot = Motion(START + round(milliseconds * MILLISECOND), 0j, 0.0)
    return lookout.see(robot, NOBODY if empty else np.array([1.5e-3 * milliseconds + 1j]), None)


@pytest.mark.parametrize(("rate", "least", "most"), [(5, 15, 15), (10, 30, 30), (30, 30, 35), (100, 30, 35)])
def test_a_fast_detector_is_thinned_and_one_that_jitters_is_not(rate, least, most):
    lookout, jitter = Lookout(WORLD), np.random.default_rng(0).uniform(-0.1, 0.1, 3 * rate)
    sights = [see(lookout, (number + early) * 1000 / rate) for number, early in enumerate(jitter)]
    used = [sight for sight in sights if sight]
    assert least <= len(used) <= most
    assert used[-1].people.velocities == pytest.approx([1.5])


def test_a_frame_that_is_overtaken_or_repeated_changes_nothing():
    lookout = Lookout(WORLD)
    newest = [see(lookout, milliseconds) for milliseconds in (0, 100, 300)][-1]
    assert see(lookout, 200) is None
    assert see(lookout, 300) is newest
    assert see(lookout, 400).people.velocities == pytest.approx([1.5])


def test_a_wipe_before_each_frame_hides_nobody():
    lookout = Lookout(WORLD)
    for milliseconds in range(0, 2000, 100):
        see(lookout, milliseconds, empty=True)
        sight = see(lookout, milliseconds)
    assert sight.people.missed.tolist() == [0]
    assert sight.people.velocities == pytest.approx([1.5], abs=1e-3)


def test_the_odometer_turns_the_short_way_and_knows_what_it_lacks():
    odometer = Odometer(lookahead=0.025)
    for milliseconds, position, heading in ((0, 0j, 3.0), (100, 1j, -3.0), (900, 2j, 0.0)):
        odometer.add(Motion(START + milliseconds * MILLISECOND, position, heading, 1 + 0j))
    between = odometer.at(START + 50 * MILLISECOND)
    assert (between.position, between.heading) == pytest.approx((0.5j, math.pi))
    assert odometer.at(START + 920 * MILLISECOND).position == pytest.approx(0.02 + 2j)
    assert odometer.at(START + 930 * MILLISECOND) is None
    for before_it_began_or_in_a_gap in (-1, 500):
        with pytest.raises(InputError, match="no odom for the time"):
            odometer.at(START + before_it_began_or_in_a_gap * MILLISECOND)


def test_odometry_without_a_twist_gets_one_from_its_poses():
    speedometer = Speedometer()
    speedometer.with_twist(Motion(0, 0j, 3.1))
    robot = speedometer.with_twist(Motion(10**8, -0.05 + 0j, -3.1))
    assert (robot.velocity, robot.turn_rate) == pytest.approx((0.5, 0.83), abs=0.03)
