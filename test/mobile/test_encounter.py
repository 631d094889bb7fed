import cmath
import math

import numpy as np
import pytest

from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.encounter import LegTracker, encounter_features
from deepdecs_ros.mobile.odometry import Motion

ROBOT = Motion(0, 0j, math.pi / 2)
OBSTACLE = Motion(0, -3 + 4j, math.pi / 4, 1 + 0j, -math.pi / 4)


@pytest.mark.parametrize("turn", np.linspace(-7, 7, 9))
def test_the_features_are_the_same_from_any_pose(turn):
    robot, obstacle = (
        body._replace(position=body.position * cmath.exp(1j * turn) + 40 - 7j, heading=body.heading + turn)
        for body in (ROBOT, OBSTACLE)
    )
    assert encounter_features(robot, obstacle, robot.heading) == pytest.approx([-0.3, 0.4, 0.5, 0.25, -0.5])


def test_an_obstacle_that_moves_backwards_heads_the_other_way():
    assert encounter_features(ROBOT, OBSTACLE._replace(velocity=-1 + 0j), ROBOT.heading)[3] == pytest.approx(-0.75)


def test_an_obstacle_outside_the_area_is_nothing_to_classify():
    assert encounter_features(ROBOT, OBSTACLE._replace(position=11j), ROBOT.heading).size == 0


@pytest.mark.parametrize(
    ("change", "words"), [({"velocity": 3 + 0j}, "speed is past 2"), ({"heading": math.nan}, "NaN")]
)
def test_an_obstacle_that_was_never_tested_is_a_fault(change, words):
    with pytest.raises(InputError, match=words):
        encounter_features(ROBOT, OBSTACLE._replace(**change), ROBOT.heading)


def test_legs_follow_the_goal_and_the_distance_driven():
    legs, moving = LegTracker(), ROBOT._replace(velocity=1 + 0j)
    numbers = []
    for metres in (0, 9, 10, 11):
        legs.update(moving._replace(position=metres * 1j, stamp=metres * 10**9))
        numbers.append(legs.number)
    assert numbers == [1, 1, 2, 2]
    legs.set_goal(-5 + 0j)
    assert legs.direction(ROBOT, 0.25) == math.pi
    assert legs.direction(ROBOT._replace(position=-4.9 + 0j), 0.25) == ROBOT.heading
