from collections import deque

import pytest

from deepdecs_ros.mobile.braking_check import BrakingCheck
from support.braking_bundle import WORLD


def breaches(orders, latency, deceleration):
    """`orders` come ten times a second, and so does odometry. The wheels are stepped every 10 ms."""
    check, under_way, speed, found = BrakingCheck(WORLD), deque([0.0] * round(latency * 100)), 0.0, []
    for step in range(10 * len(orders)):
        if step % 10 == 0:
            check.on_odometry(speed, step * 10**7)
            check.on_order(orders[step // 10], step * 10**7)
            found += check.breaches()
        under_way.append(orders[step // 10])
        speed += min(max(under_way.popleft() - speed, -deceleration / 100), 0.005)
    return found


RAMP = [min(0.05 * step, 1.0) for step in range(1, 40)]
STOP, SLOW, EARLY_STOP = RAMP + [0.0] * 50, RAMP + [0.4] * 40, RAMP[:12] + [0.0] * 30


@pytest.mark.parametrize("orders", [STOP, SLOW, EARLY_STOP, [*RAMP, 0.0, 0.0, *RAMP], RAMP + [0.4] * 3 + [0.0] * 30])
@pytest.mark.parametrize(("latency", "deceleration"), [(0.2, 1.0), (0.0, 5.0), (0.25, 0.95)])
def test_a_robot_that_brakes_as_studied_or_better_is_let_be(orders, latency, deceleration):
    assert breaches(orders * 3, latency, deceleration) == []


@pytest.mark.parametrize("orders", [STOP, SLOW])
@pytest.mark.parametrize(("latency", "deceleration"), [(0.6, 1.0), (0.2, 0.5)])
def test_one_that_is_later_or_weaker_is_reported(orders, latency, deceleration):
    assert breaches(orders, latency, deceleration)


def test_the_report_gives_both_distances():
    words = "braking from 1.00 to 0.00 m/s overshot by 1.20 m (the study's latency and deceleration give 0.70)"
    assert breaches(STOP, 0.2, 0.5)[0] == words
