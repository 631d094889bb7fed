"""People and moving objects from synthetic scans, on a robot that stands, drives and turns."""

import numpy as np
import pytest

from deepdecs_ros.mobile.lidar.driver import Beams, Lidar
from deepdecs_ros.mobile.lidar.tracker import ScanTracker
from deepdecs_ros.mobile.odometry import Motion, Pose
from deepdecs_ros.mobile.scenes import Poses
from deepdecs_ros.mobile.world import Sensor, World
from support.scans import ROOM, MadeUpLidar, outline, shins

WORLD = World(1.0, 0.3, 0.3, 4.0, look=0.2, sensor=Sensor(noise=0.01, scan=2), slow=0.4)
TABLE = [1 + 0.56j, 1.4 + 0.56j, 2.6 - 0.56j, 3 - 0.56j]


def standing(time):
    return 0j, 0.0


def driving(time):
    return complex(max(time - 1, 0)), 0.0


def circling(time):
    return 1j * (1 - np.exp(0.7j * time)) * 0.7, 0.7 * time


def play(seconds, discs, *, robot=standing, odometry=None, walls=ROOM, lidar=None, things=lambda _: []):
    """What is tracked after each scan."""
    lidar, checked = lidar or MadeUpLidar(), Lidar(WORLD.shape, WORLD.sensor)
    tracker, tracked = ScanTracker(WORLD), []
    for time in np.arange(0, seconds + 0.01, 0.1):
        beams = Beams.of(lidar.message(*robot(time), walls + things(time), discs(time)))
        place, heading = (odometry or robot)(time)
        pose = Pose.from_angles(place.real, place.imag, 0.2, np.pi * lidar.upside_down, 0, heading)
        robots = Poses(np.array([place]), np.exp([1j * heading]))
        tracker.update(0.1, robots, checked.scans(beams, pose, Motion(round(time * 1e9), place, heading)))
        tracked.append(tracker.tracked())
    return tracked


def walker(start, velocity, until=np.inf):
    return lambda time: shins(start + velocity * min(time, until), velocity * (time < until), time)


@pytest.mark.parametrize("robot", [standing, driving, circling])
@pytest.mark.parametrize("walls", [ROOM, []], ids=["room", "open"])
@pytest.mark.parametrize(("start", "velocity"), [(4 - 2j, 1.2j), (5 + 2j, -1.3), (1 - 1.5j, 0.8 - 0.2j)])
def test_a_walker_is_soon_one_person_with_their_velocity(robot, walls, start, velocity):
    tracked = play(2.5, walker(start, velocity), robot=robot, walls=walls)
    assert [len(one.ids) for one in tracked[12:]] == [1] * 14
    assert tracked[-1].ids == tracked[12].ids
    assert abs(tracked[-1].positions[0] - (start + 2.5 * velocity)) < 0.15
    assert abs(tracked[-1].velocities[0] - velocity) < 0.25


def test_someone_who_comes_into_a_watched_room_is_known_within_half_a_second():
    tracked = play(2.5, lambda time: walker(3 - 4.4j, 1.2j)(time) if time > 1.95 else [])
    assert len(tracked[-1].ids) == 1


@pytest.mark.parametrize(
    "lidar", [MadeUpLidar(upside_down=True), MadeUpLidar(360, range_max=3.5), MadeUpLidar(noise=0)]
)
def test_other_lidars_see_the_same_walker_also_across_the_seam(lidar):
    tracked = play(3, walker(-1.5 - 2j, 1j), lidar=lidar)
    assert {tuple(one.ids) for one in tracked[12:]} == {tuple(tracked[-1].ids)}
    assert abs(tracked[-1].positions[0] - (-1.5 + 1j)) < 0.15


def test_two_who_walk_side_by_side_stay_two():
    people = play(3, lambda time: walker(5 + 1j, -1.2)(time) + walker(5 + 1.65j, -1.2)(time))[-1]
    assert np.sort(people.positions.imag) == pytest.approx([1, 1.65], abs=0.15)


def test_who_has_moved_stays_a_person_while_they_stand():
    people = play(20, walker(2 + 2.5j, -1j, until=1.5))[-1]
    assert len(people.ids) == 1
    assert abs(people.positions[0] - (2 + 1j)) < 0.1
    assert abs(people.settled_velocities[0]) < 0.05


def test_a_walker_leaves_no_ghost_on_the_table_that_they_brush_past():
    tracked = play(7, lambda time: TABLE + (walker(-1 + 0.85j, 1)(time) if time < 5 else []))
    assert len(tracked[40].ids) == 1
    assert not len(tracked[-1].ids)


@pytest.mark.parametrize(
    ("walls", "discs"),
    [
        ([], TABLE),
        ([(-3 + 0.42j, 20 + 0.42j), (-3 - 0.42j, 20 - 0.42j)], []),
        ([(2 + 0.4j, 2 + 3j), (2 - 0.4j, 2 - 3j)], []),
        ([], shins(2 + 0.8j, 0, 0)),
        ([(4.6 - 2j, 4.6 + 2j)], []),
    ],
    ids=["table", "corridor", "doorway", "bystander", "wall ahead"],
)
def test_what_never_moves_is_not_tracked(walls, discs):
    assert not any(len(one.ids) for one in play(5, lambda _: discs, robot=driving, walls=walls))


def test_odometry_that_overstates_a_turn_makes_no_ghosts():
    def slipping(time):
        return circling(time)[0], 1.25 * circling(time)[1]

    posts = [3 - 2j, 4 + 1j, -2 + 2j, -2 - 1.5j]
    assert not any(len(one.ids) for one in play(5, lambda _: posts, robot=circling, odometry=slipping))


class LossyLidar(MadeUpLidar):
    def fields(self, *arguments):
        fields = super().fields(*arguments)
        fields["ranges"][self.random.random(self.beams) < 0.3] = np.nan
        return fields


def test_a_lidar_that_loses_many_beams_sees_the_walker_and_no_ghost():
    tracked = play(4, lambda time: TABLE + walker(2 + 2.5j, -0.8j)(time), robot=driving, lidar=LossyLidar())
    assert [len(one.ids) for one in tracked[7:]] == [1] * 34
    assert abs(tracked[-1].positions[0] - (2 - 0.7j)) < 0.2


def box(centre, size):
    return outline(*(centre + corner / 2 for corner in (size, -size.conjugate(), -size, size.conjugate())))


HALL, CORRIDOR = outline(-4 - 6j, 9 - 6j, 9 + 6j, -4 + 6j), [(-20 + 1.5j, 20 + 1.5j), (-20 - 1.5j, 20 - 1.5j)]


@pytest.mark.parametrize("robot", [standing, driving, circling])
@pytest.mark.parametrize(
    ("walls", "start", "velocity", "size"),
    [
        pytest.param(HALL, 4.5 - 3j, 0.9j, 0.7 + 1.1j, id="a wheelchair crosses"),
        pytest.param([], 4.5 - 3j, 0.9j, 0.7 + 1.1j, id="a wheelchair crosses in the open"),
        pytest.param(CORRIDOR, 7.5, -0.8, 2.1 + 0.95j, id="a bed comes"),
        pytest.param(CORRIDOR, 2.5, 1.2, 1 + 0.7j, id="a cart leaves"),
        pytest.param(HALL, 5 + 3j, -1 - 0.3j, 0.8 + 0.6j, id="a robot passes"),
        pytest.param(ROOM, 4 - 1j, 0.3j, 0.9 + 0.9j, id="a slow trolley"),
    ],
)
def test_a_moving_object_is_tracked_with_its_extent_and_velocity(robot, walls, start, velocity, size):
    tracked = play(3.5, lambda _: [], robot=robot, walls=walls, things=lambda time: box(start + velocity * time, size))
    for frame in range(20, 36):
        discs = tracked[frame].only(tracked[frame].is_object)
        offsets = discs.positions - (start + velocity * frame / 10)
        assert len(offsets) == 5
        assert (np.abs(offsets.real) < size.real / 2 + 0.1).all()
        assert (np.abs(offsets.imag) < size.imag / 2 + 0.1).all()
        assert np.abs(offsets[0] - offsets[-1]) > 0.4
        assert np.abs(discs.velocities - velocity).max() < 0.25


def test_an_object_that_has_stopped_is_a_static_obstacle_again():
    tracked = play(6, lambda _: [], walls=HALL, things=lambda time: box(5 + 2j - min(time, 2), 1 + 0.7j))
    assert tracked[20].is_object.any()
    assert not len(tracked[-1].ids)


@pytest.mark.parametrize("robot", [standing, driving, circling])
def test_static_boxes_and_sliding_shadows_are_no_objects(robot):
    walls = HALL + box(3 + 2.5j, 2 + 1j) + box(2 - 1.2j, 0.7 + 0.7j) + box(5 - 2j, 0.5 + 2.2j) + box(6 + 3j, 1 + 1j)
    walls += box(4 + 0.85j, 0.15 + 0.8j) + box(4 - 0.85j, 0.15 + 0.8j)  # the jambs of a door
    tracked = play(6, walker(1.5 - 0.7j, 0.3 + 0.4j), robot=robot, walls=walls)
    assert not any(one.is_object.any() for one in tracked)
    assert max(len(one.ids) for one in tracked) == 1


class FadingLidar(MadeUpLidar):
    """A wall on the left returns only near the lidar, and in fragments, as a dark one does."""

    def fields(self, *arguments):
        fields = super().fields(*arguments)
        ranges = fields["ranges"]
        ranges[(ranges > 1.75) | ((ranges > 1.4) & (ranges < 1.55))] = np.inf
        return fields


def test_the_visible_part_of_a_dark_wall_does_not_walk_along_with_the_robot():
    tracked = play(6, lambda _: [], robot=driving, walls=[(-9 + 1j, 20 + 1j)], lidar=FadingLidar())
    assert not any(len(one.ids) for one in tracked)
