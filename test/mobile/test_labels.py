"""The robot of these tests is stepped by hand, and its way is the x axis."""

import numpy as np
import pytest

from deepdecs_ros.mobile.labels import PrimitiveLabeller, RememberedLook
from deepdecs_ros.mobile.line_tracker import Frame
from deepdecs_ros.mobile.motion import VelocityState, motion_of
from deepdecs_ros.mobile.primitives import GO
from deepdecs_ros.mobile.scenes import Arcs
from support.braking_bundle import WORLD


def labels_of(seconds, speed_at, people, wanted=True):
    labeller, labels, place = PrimitiveLabeller(WORLD), [], 0j
    for tenth in range(10 * seconds):
        time, speed = tenth / 10, speed_at(tenth / 10)
        positions = np.array(people(time), dtype=complex)
        arcs = Arcs(np.array([place]), np.array([1 + 0j]), np.zeros(1), np.ones(1), np.ones(1))
        velocity_state = VelocityState(np.array([speed]), np.full((1, motion_of(WORLD).depth), speed))
        frame = Frame(time, np.arange(len(positions)), positions)
        labels += labeller.observe(
            RememberedLook(tenth * 10**8, place, 1 + 0j, wanted, frame, len(positions), arcs, velocity_state)
        )
        place += (speed + speed_at(time + 0.1)) / 20
    return labels + labeller.flush()


def test_full_speed_is_safe_for_as_long_as_the_robot_could_still_stop_clear():
    classes = [label.true_class for label in labels_of(9, lambda time: 1.0, lambda time: [5.03 + 0j])]
    # Driving on for 0.4 s and then stopping takes 1.1 m, and the reach and margin 0.65 m. That works up to 3.28 m.
    assert set(classes[:33]) == {GO} and GO not in classes[33:38]


@pytest.mark.parametrize(
    ("speed", "person", "impact"),
    [
        (0.8, lambda time: 3, 0.8),
        (0.8, lambda time: 3 + 0.48j, 0.48),  # it meets them at an angle whose cosine is 0.6
        (0.3, lambda time: time - 3, 0.0),  # from behind
        (0.0, lambda time: 4 - time, 0.0),
    ],
)
def test_the_impact_is_the_robot_s_own_speed_towards_someone(speed, person, impact):
    stretches = [label.stretch for label in labels_of(8, lambda time: speed, lambda time: [person(time)])]
    assert any(stretch.contact for stretch in stretches)
    assert max(stretch.impact for stretch in stretches) == pytest.approx(impact, abs=0.02)


def test_someone_who_appears_within_reach_was_not_run_into_and_a_parked_robot_is_not_touched():
    appearing = labels_of(6, lambda time: 1.0, lambda time: [3.3] * (time >= 3))
    assert any(label.stretch.contact for label in appearing) and not any(label.stretch.impact for label in appearing)
    parked = labels_of(6, lambda time: 0.0, lambda time: [3 - time], wanted=False)
    assert {label.stretch[:4] for label in parked} == {(0, 0, 0, False)}


def test_braking_and_speeding_up_again_are_time_lost():
    def speed_at(time):
        return float(np.interp(time, [2, 3, 6, 8], [1, 0, 0, 1]))

    lost = sum(label.stretch.waited for label in labels_of(12, speed_at, lambda time: []))
    assert lost == pytest.approx(0.5 + 3 + 1)
