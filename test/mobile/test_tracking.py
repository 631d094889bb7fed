import cmath

import numpy as np
import pytest

from deepdecs_ros.bundle.format2.features import FEATURES, NOBODY, observation
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.line_tracker import Tracker
from deepdecs_ros.mobile.world import World

WORLD = World(speed=1.0, radius=0.3, agent_radius=0.3, leg=4.0)


def tracked(frames, robot=0j):
    tracker = Tracker(WORLD)
    return [tracker.update(0.1 * n, robot, np.array(frame, dtype=complex)) for n, frame in enumerate(frames)]


def test_two_people_who_cross_keep_their_velocities_without_ids():
    random = np.random.default_rng(0)
    frames = [random.permutation([-1.5 + 0.1 * n, 0.25 + 1j * (1.5 - 0.12 * n)]) for n in range(26)]
    people = tracked(frames)[-1]
    assert sorted(people.velocities, key=abs) == pytest.approx([1.0, -1.2j])


def test_someone_who_is_missed_coasts_on_and_is_then_gone():
    seen = tracked([[0.1 * n] for n in range(11)] + [[]] * 5)
    assert seen[14].positions == pytest.approx([1.4])
    assert seen[14].missed == pytest.approx([0.4])
    assert not len(seen[15].ids)


def test_the_recent_velocity_follows_a_turn_sooner():
    people = tracked([[0.1 * n] for n in range(10)] + [[0.9 + 0.1j * n] for n in range(1, 5)])[-1]
    assert people.recent_velocities == pytest.approx([1j])
    assert people.velocities[0].real > 0.5


def test_people_beyond_the_range_are_not_seen():
    assert tracked([[1 + 7.9j, 1 - 8.1j]], robot=1 + 0j)[0].positions == pytest.approx([1 + 7.9j])


def test_nan_is_refused():
    with pytest.raises(InputError, match="NaN"):
        tracked([[complex("nan")]])


def test_an_empty_scene_is_the_row_of_nobody():
    assert observation(WORLD, tracked([[]])[0], 0j, 1 + 0j).tolist() == [NOBODY.tolist()]


def test_the_features_of_a_crossing_are_those_worked_out_by_hand():
    people = tracked([[1 - 2j + 0.1j * n] for n in range(11)])[-1]  # now at 1 - 1j, walking up at 1 m/s
    row = dict(zip(FEATURES, observation(WORLD, people, 0j, 1 + 0j)[1], strict=True))
    metres = {"ahead": 1, "aside": 1, "speed_ahead": 0, "speed_aside": -1, "gap_now": 2**0.5 - 0.6}
    metres |= {"gap_driving": -0.6, "gap_driving_recent": -0.6, "gap_standing": 0.4}
    expected = {name: value / 2 for name, value in metres.items()} | {"time_of_gap": 1, "watched": 1, "missed": 0}
    assert row == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("mirrored", [False, True])
def test_the_features_do_not_depend_on_the_frame_or_the_side(mirrored):
    path, turn, shift = np.array([2 - 1j + (0.1j - 0.03) * n for n in range(8)]), cmath.rect(1, 2.0), 30 - 7j
    moved = (path.conjugate() if mirrored else path) * turn + shift
    here = observation(WORLD, tracked(path[:, None])[-1], 0j, 1 + 0j)
    assert observation(WORLD, tracked(moved[:, None], shift)[-1], shift, turn) == pytest.approx(here, abs=1e-5)
