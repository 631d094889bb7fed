import numpy as np
import pytest

from deepdecs_ros.bundle.format2.labels import CLEAR, COLLISION_COURSE, Moves, touches, true_classes
from deepdecs_ros.mobile.tracks import Tracks
from deepdecs_ros.mobile.world import World
from support.crowds import paths, wanderers

WORLD = World(speed=1.0, radius=0.3, agent_radius=0.3, leg=4.0)


def one_move(start, end, origin, velocity):
    return Moves(*(np.array([value]) for value in (start, end, complex(origin), complex(velocity))))


def test_a_runner_who_passes_between_two_samples_is_touched():
    runner = paths([(0.0, -20j), (4.0, 20j)])
    found = touches(runner, one_move(1.0, 3.0, -1, 1), 0.6)
    assert found.time.min() == pytest.approx(2.0)


@pytest.mark.parametrize(("leaves", "touched"), [(1.39, False), (1.41, True)])
def test_nobody_is_touched_after_their_last_sample(leaves, touched):
    stander = paths([(0.0, 2 + 0j), (leaves, 2 + 0j)])
    assert touches(stander, one_move(0.0, 4.0, 0, 1), 0.6).by_move(1)[0] == touched


def test_someone_with_one_sample_exists_for_that_instant():
    flash = paths([(2.0, 2 + 0j)])
    assert touches(flash, one_move(0.0, 4.0, 0, 1), 0.6).by_move(1)[0]
    assert not touches(flash, one_move(1.0, 5.0, 0, 1), 0.6).by_move(1)[0]


def test_contacts_are_those_that_a_fine_stepping_finds():
    tracks, random, count = wanderers(1, seconds=60, people=40), np.random.default_rng(2), 300
    start, origin = random.uniform(0, 60, count), random.uniform(0, 10, count) + 1j * random.uniform(0, 10, count)
    moves = Moves(start, start + 2, origin, np.exp(2j * np.pi * random.random(count)))

    elapsed = np.linspace(0, 2, 1001)
    times, robot = start[:, None] + elapsed, origin[:, None] + moves.velocity[:, None] * elapsed
    least = np.full(count, np.inf)
    for person in range(tracks.count):
        present = (tracks.first[person] <= times) & (times <= tracks.last[person])
        gaps = np.abs(np.interp(times, *tracks.path(person)) - robot)
        least = np.minimum(least, np.where(present, gaps, np.inf).min(axis=1))

    clear_cut = np.abs(least - 0.6) > 0.005
    assert 30 < (least < 0.6).sum() < 270
    assert (touches(tracks, moves, 0.6).by_move(count) == (least < 0.6))[clear_cut].all()


def test_a_collision_course_ends_in_contact_within_the_horizon():
    stander = paths([(0.0, 3 + 0j), (10.0, 3 + 0j)])
    positions, directions = np.array([1.3, 1.5, 1.5], dtype=complex), np.array([1, 1, -1], dtype=complex)
    assert true_classes(stander, WORLD, np.ones(3), positions, directions).tolist() == [CLEAR, COLLISION_COURSE, CLEAR]


def test_samples_may_come_in_any_order_and_twice():
    tracks = Tracks.of(np.array([2.0, 0.0, 2.0, 1.0]), np.array([7, 7, 7, 3]), np.array([2, 0, 4, 9j]))
    assert [array.tolist() for array in tracks.path(1)] == [[0, 2], [0, 3]]
    assert tracks.count == 2
