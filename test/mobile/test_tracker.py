import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from deepdecs_ros.mobile.scenes import Points, Stances
from deepdecs_ros.mobile.tracker import DetectionTracker, match
from deepdecs_ros.mobile.world import Sensor, World

WORLD = World(1.0, 0.3, 0.3, 4.0, slow=0.4, sensor=Sensor(noise=0.03, field_of_view=180))


def follow(frames, scenes=1):
    """Each frame is a list of (scene, place). The robots stand at the origin, and face along x."""
    tracker = DetectionTracker(WORLD)
    for frame in frames:
        found = Points(
            np.array([one[0] for one in frame], dtype=int), np.array([one[1] for one in frame], dtype=complex)
        )
        tracker.update(0.1, Stances(np.zeros(scenes, dtype=complex), np.ones(scenes, dtype=complex)), found)
    return tracker.tracked(None)


def walking(start, velocity, frames, scene=0):
    return [[(scene, start + velocity * 0.1 * frame)] for frame in range(frames)]


@pytest.mark.parametrize("velocity", [0, 0.4, 1.3j, -3j])
def test_a_velocity_is_found_and_the_person_keeps_one_track(velocity):
    people = follow(walking(4 + 1j, velocity, 15))
    assert people.velocities == pytest.approx([velocity], abs=0.03)
    assert people.watched == pytest.approx([1.4])


def test_someone_is_carried_through_a_miss_and_then_given_up():
    seen = walking(4, 1j, 15)
    assert follow(seen + [[]] * 8).positions == pytest.approx([4 + 2.2j], abs=0.05)
    assert not len(follow(seen + [[]] * 12).ids)


def test_someone_who_has_left_the_field_of_view_is_carried_for_longer():
    seen = walking(1.4 + 1j, -1, 15)
    assert follow(seen + [[]] * 25).positions == pytest.approx([-2.5 + 1j], abs=0.1)
    assert not len(follow(seen + [[]] * 32).ids)


def turned_away_from(place, velocity, seconds, turned=-1j):
    """The robot watches someone through a noisy camera of 70°, and then faces elsewhere."""
    world, random = (
        World(1.0, 0.3, 0.3, 4.0, slow=0.3, sensor=Sensor(noise=0.03, field_of_view=70)),
        np.random.default_rng(0),
    )
    tracker, scene = DetectionTracker(world), np.zeros(1, dtype=int)
    for frame in range(-20, 1):
        seen = place + velocity * 0.1 * frame + 0.03 * random.normal(size=2).view(complex)
        tracker.update(0.1, Stances(scene + 0j, scene + 1 + 0j), Points(scene, seen))
    for _ in range(round(10 * seconds)):
        tracker.update(0.1, Stances(scene + 0j, scene + turned), Points(scene[:0], seen[:0]))
    return tracker.tracked(None)


def test_someone_who_stood_near_by_as_they_left_the_view_is_kept_in_their_place():
    people = turned_away_from(0.7 + 0.45j, 0, seconds=29)
    assert np.hstack([people.positions, people.recent_positions]) == pytest.approx([0.7 + 0.45j] * 2, abs=0.05)
    assert not len(turned_away_from(0.7 + 0.45j, 0, seconds=31).ids)


@pytest.mark.parametrize(
    ("place", "velocity", "turned"),
    [
        pytest.param(1, 0.5j, -1j, id="walked"),
        pytest.param(3, 0, 1j, id="stood far off"),
        pytest.param(1, 0, 1 + 0j, id="is seen to have gone"),
    ],
)
def test_nobody_else_is_kept_for_long(place, velocity, turned):
    assert not len(turned_away_from(place, velocity, seconds=4, turned=turned).ids)


def test_a_scene_is_followed_alike_alone_and_among_others():
    one, other = walking(4, 1j, 12, scene=1), walking(4.1, -1, 12)
    together = follow([a + b for a, b in zip(one, other, strict=True)], scenes=2)
    alone = follow(walking(4, 1j, 12))
    assert together.velocities[together.scenes == 1] == pytest.approx(alone.velocities)


@given(st.integers(0, 10**6))
def test_matching_takes_the_nearest_pairs_first(seed):
    random = np.random.default_rng(seed)
    first, second = (Points(random.integers(0, 3, 20), random.normal(size=40).view(complex)) for _ in range(2))
    distances = np.where(first.scenes[:, None] == second.scenes, np.abs(first.positions[:, None] - second.positions), 9)
    expected = set()
    while distances.min() < 1:
        one, other = np.unravel_index(distances.argmin(), distances.shape)
        expected.add((one, other))
        distances[one] = distances[:, other] = 9
    assert set(zip(*match(first, second, 1.0), strict=True)) == expected
