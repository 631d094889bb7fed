import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from deepdecs_ros.mobile.scenes import Points, Poses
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
        tracker.update(0.1, Poses(np.zeros(scenes, dtype=complex), np.ones(scenes, dtype=complex)), found)
    return tracker.tracked()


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
        tracker.update(0.1, Poses(scene + 0j, scene + 1 + 0j), Points(scene, seen))
    for _ in range(round(10 * seconds)):
        tracker.update(0.1, Poses(scene + 0j, scene + turned), Points(scene[:0], seen[:0]))
    return tracker.tracked()


def test_someone_who_stood_near_by_as_they_left_the_view_is_kept_in_their_place():
    people = turned_away_from(0.7 + 0.45j, 0, seconds=90)
    assert np.hstack([people.positions, people.recent_positions]) == pytest.approx([0.7 + 0.45j] * 2, abs=0.05)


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


class Approach:
    """A robot on the x axis, whose detector sees nobody nearer than `blind`."""

    def __init__(self, blind):
        self.tracker, self.blind, self.x, self.random = DetectionTracker(WORLD), blind, 0.0, np.random.default_rng(0)

    def drive(self, frames, speed, people):
        for frame in range(frames):
            self.x += speed / 10
            seen = np.array([one for one in people(frame) if abs(one - self.x) > self.blind], dtype=complex)
            seen += 0.03 * self.random.normal(size=2 * len(seen)).view(complex)
            robot = Poses(np.array([self.x + 0j]), np.ones(1, dtype=complex))
            self.tracker.update(0.1, robot, Points(np.zeros(len(seen), dtype=int), seen))
        return self.tracker.tracked().positions


def held(blind=1.4, speed=1.0):
    robot = Approach(blind)
    robot.drive(round((4.01 - blind) / speed * 10) + 1, speed, lambda _: [4])
    return robot


@pytest.mark.parametrize(("blind", "speed"), [(0.9, 0.1), (1.4, 1.0), (2.5, 0.5)])
def test_someone_lost_inside_the_minimum_range_is_held_until_the_robot_looks_from_further_back(blind, speed):
    robot = held(blind, speed)
    assert robot.drive(900, 0, lambda _: [4]) == pytest.approx([4], abs=0.1)
    robot.drive(20, -0.2, lambda _: [])
    assert not len(robot.drive(12, 0, lambda _: []))


def test_a_held_person_outlasts_flicker_a_passer_by_and_a_gap_in_the_frames():
    robot = held()
    robot.drive(5, 1, lambda _: [4])
    robot.drive(30, 0, lambda frame: [4.8] * (frame % 10 < 2))
    robot.drive(30, 0, lambda frame: [4.7 + 0.1j * (frame - 15)])
    robot.tracker, earlier = DetectionTracker(WORLD), robot.tracker
    robot.tracker.inherit(earlier)
    assert robot.drive(50, 0, lambda _: []) == pytest.approx([4], abs=0.1)


def test_a_held_person_who_is_seen_to_walk_off_leaves_nothing_behind():
    robot = held()
    robot.drive(5, 1, lambda _: [4])
    assert robot.drive(30, 0, lambda frame: [4 + (0.08 + 0.06j) * frame]) == pytest.approx([6.3 + 1.75j], abs=0.15)


WALKS = {"from ahead": (4, -0.1), "from the side": (0.9 + 3j, -0.1j)}


@pytest.mark.parametrize("walk", WALKS)
def test_someone_who_walks_into_the_minimum_range_and_stops_is_held_in_the_way(walk):
    robot, (start, step) = Approach(1.4), WALKS[walk]
    (place,) = robot.drive(600, 0, lambda frame: [start + step * min(frame, 30)])
    assert abs(place - (start + 30 * step)) < 0.5
    robot.drive(20, -0.5, lambda _: [])
    assert not len(robot.drive(12, 0, lambda _: []))


@pytest.mark.parametrize("turn", [0, 0.5])
def test_someone_who_walks_through_the_minimum_range_leaves_nothing_behind(turn):
    robot = Approach(1.4)
    robot.drive(55, 0, lambda frame: [0.9 + 0.1j * (30 - frame) * np.exp(1j * turn * (frame > 30))])
    assert not len(robot.drive(35, 0, lambda _: []))


def test_with_a_stated_minimum_range_nobody_who_vanishes_beyond_it_is_held():
    for stated, is_held in ((np.inf, True), (0.5, False)):
        robot = Approach(0)
        robot.tracker = DetectionTracker(WORLD, stated)
        robot.drive(26, 1, lambda frame: [4] * (frame < 24))
        assert len(robot.drive(15, 0, lambda _: [])) == is_held


@pytest.mark.parametrize(
    "people",
    [
        pytest.param(lambda frame: [4] * (frame in (22, 23)), id="two frames"),
        pytest.param(lambda frame: [4] * (frame % 4 < 2), id="flicker"),
        pytest.param(lambda frame: [4] * (frame < 9), id="lost far off"),
        pytest.param(lambda frame: [4] * (frame < 20) + [2 + 0.6j], id="others are seen nearer"),
    ],
)
def test_nothing_else_strands_a_robot_that_drives_up(people):
    robot = Approach(0)
    robot.drive(30, 1, lambda frame: people(frame) if frame < 26 else [])
    assert not (np.abs(robot.drive(12, 0, lambda _: []) - 4) < 1).any()


def test_someone_who_vanishes_while_a_standing_robot_watches_is_dropped():
    robot = Approach(0)
    robot.drive(30, 1, lambda _: [4])
    robot.drive(20, 0, lambda _: [4])
    assert not len(robot.drive(12, 0, lambda _: []))


def test_a_scene_is_tracked_alike_alone_and_among_others():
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
