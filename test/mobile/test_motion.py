import numpy as np
import pytest

from deepdecs_ros.mobile.motion import VelocityState, motion_of
from deepdecs_ros.mobile.world import World


def robot(**motion):
    return World(1.0, 0.3, 0.3, 4.0, look=0.2, horizon=3.0, slow=0.4, **motion)


def cruising(motion):
    return VelocityState(np.ones(1), np.ones((1, motion.depth)))


def drive(motion, velocity_state, wishes):
    speeds, metres = [], 0.0
    for wish in wishes:
        velocity_state, step = motion.advance(velocity_state, np.array([wish], dtype=float))
        speeds.append(velocity_state.speeds[0])
        metres += step[0]
    return speeds, metres


@pytest.mark.parametrize("latency", [0.0, 0.2, 0.25, 0.07])
@pytest.mark.parametrize("deceleration", [0.7, 2.0, None])
def test_the_stopping_distance_is_that_of_the_textbook(latency, deceleration):
    world = robot(latency=latency, acceleration=0.5, deceleration=deceleration)
    motion = motion_of(world)
    speeds, metres = drive(motion, cruising(motion), [0] * 30)
    expected = latency + (0.5 / deceleration if deceleration else 0)
    assert (speeds[-1], metres) == (0, pytest.approx(expected, abs=1e-4))
    assert world.stopping_distance == pytest.approx(expected)


def test_after_a_short_stop_the_robot_brakes_on_until_it_meets_the_gates_ramp():
    motion = motion_of(robot(acceleration=0.5, deceleration=1.0))
    speeds, _ = drive(motion, cruising(motion), [0] + [1] * 25)
    assert min(speeds) == pytest.approx(0.3)  # 1 - t meets (t - 0.1) / 2 at t = 0.73
    assert speeds[-1] == pytest.approx(1)


def test_orders_under_way_are_obeyed_whatever_is_wished_now():
    motion = motion_of(robot(latency=0.25, acceleration=0.5, deceleration=1.0))
    velocity_state, _ = motion.advance(cruising(motion), np.zeros(1))
    assert motion.committed(velocity_state) == pytest.approx([0.9])


def test_a_robot_with_no_limits_obeys_at_once():
    motion = motion_of(robot())
    assert drive(motion, motion.at_rest(1), [1, 0.4, 0]) == ([1, 0.4, 0], pytest.approx(0.14))
