"""A late robot with brakes drives by the layer alone. Its motion, lidar and contacts are worked out here."""

import dataclasses
from collections import deque

import numpy as np
import pytest

from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.free_space import BLIND_DISTANCE, FreeSpace, Hazard, Twists, detector_survey
from deepdecs_ros.mobile.lidar.scan import Scans
from deepdecs_ros.mobile.lidar.survey import Surveyor
from deepdecs_ros.mobile.odometry import Motion
from deepdecs_ros.mobile.scenes import Points, Poses
from deepdecs_ros.mobile.surroundings import Surroundings
from deepdecs_ros.mobile.walls import Walls
from deepdecs_ros.mobile.world import Sensor, World

shapely = pytest.importorskip("shapely")

CORNERS = ((0.6, 0.25), (-0.2, 0.25), (-0.2, -0.25), (0.6, -0.25))
MOTION = {"look": 0.2, "latency": 0.3, "acceleration": 1.0, "deceleration": 0.8, "slow": 0.3}
WORLD = World(1.0, 0.65, 0.2, 4.0, **MOTION, sensor=Sensor(scan=1.0), footprint=CORNERS)
ANGLES = np.radians(np.arange(-180, 180))
ROOM = shapely.box(-5, -4, 6, 4).exterior


def wall(*points):
    return shapely.LineString(points)


def shins(x, y):
    return shapely.MultiPoint([(x, y - 0.1), (x, y + 0.1)]).buffer(0.055, 4).boundary


def cast(things, place, yaw):
    pairs = [np.array(line.coords).view(complex)[:, 0] for line in shapely.get_parts(things)]
    starts, ends = (np.concatenate([one[part] for one in pairs]) - place for part in (slice(-1), slice(1, None)))
    rays = np.exp(1j * (ANGLES + yaw))[:, None]
    with np.errstate(all="ignore"):
        across = (rays.conj() * (ends - starts)).imag
        ranges, shares = (starts.conj() * (ends - starts)).imag / across, (starts.conj() * rays).imag / across
    return np.where((shares >= 0) & (shares <= 1) & (ranges > 0), ranges, np.inf).min(axis=1)


def twists(velocity, turn_rate=0.0):
    return Twists(np.array([velocity], dtype=complex), np.array([turn_rate], dtype=float))


def pose(place=0j, yaw=0.0):
    return Poses(np.array([place]), np.exp([1j * yaw]))


def scans_of(ranges, place=0j, yaw=0.0, range_min=0.05):
    first = np.array([yaw + ANGLES[0]])
    return Scans(ranges[None].astype(np.float32), np.array([place]), first, np.radians(1), 10.0, 0.0, range_min)


class Robot:
    def __init__(self, *things, world=WORLD, lidar=lambda ranges: ranges, range_min=0.05):
        self.things, self.lidar, self.world, self.range_min = [ROOM, *things], lidar, world, range_min
        self.layer, self.surveyor, self.random = FreeSpace(world), Surveyor(world), np.random.default_rng(0)
        self.place, self.yaw, self.time, self.twist = 0j, 0.0, 0.0, np.zeros(2, dtype=complex)
        self.sent, self.least_gap = deque([self.twist] * 3), np.inf

    def drive(self, seconds, velocity, turn_rate=0.0, jitter=0.0):
        """The share that passed in each frame."""
        shares = []
        for _ in range(round(10 * seconds)):
            self.time, robots = self.time + 0.1, pose(self.place, self.yaw)
            ranges = self.lidar(cast(self.things, self.place, self.yaw) + self.random.normal(0, 0.005, 360))
            scans = scans_of(ranges, self.place, self.yaw, self.range_min)
            self.layer.update(self.time, robots, self.surveyor.survey(0.1, robots, scans))
            asked = np.array([velocity, turn_rate + self.random.normal(0, jitter)], dtype=complex)
            limits = self.layer.limit(*(twists(one[0], one[1].real) for one in (asked, self.twist, self.sent[-1])))
            shares.append(limits.shares[0])
            self.hazard = Hazard(limits.hazards[0])
            self.sent.append(asked * shares[-1])
            self._move(self.sent.popleft())
        return np.array(shares)

    def _move(self, wanted):
        for _ in range(5):
            change = wanted - self.twist
            self.twist = self.twist + change * min(0.02 * 0.8 / max(*np.abs(change) * (1, 0.5), 1e-12), 1)
            self.place += 0.02 * self.twist[0] * np.exp(1j * self.yaw)
            self.yaw += 0.02 * self.twist[1].real
        corners = self.place + np.exp(1j * self.yaw) * np.array(CORNERS).view(complex)
        self.gap = shapely.distance(shapely.Polygon(corners.view(float)), self.things).min()
        self.least_gap = min(self.least_gap, self.gap)


def losing(value, centre, degrees):
    is_lost = np.abs(np.angle(np.exp(1j * (ANGLES - np.radians(centre))))) <= np.radians(degrees / 2)
    return lambda ranges: np.where(is_lost, value, ranges)


@pytest.mark.parametrize(("velocity", "turn_rate"), [(1, 0), (-1, 0), (0.7j, 0), (0.6 + 0.6j, 0), (1, 0.2), (-1, -0.2)])
def test_it_stops_a_few_centimetres_from_a_wall(velocity, turn_rate):
    robot = Robot(shapely.box(-2.5, -2, 3, 2).exterior)
    shares = robot.drive(7, velocity, turn_rate)
    assert (shares[:5] == 1).all() and shares[-1] == 0 and robot.hazard is Hazard.STATIC_OBSTACLE
    assert 0.02 < robot.least_gap < 0.1


@pytest.mark.parametrize(("velocity", "turn_rate", "place"), [(1, 0, (3, 0)), (0.5j, 0, (0, 1.5)), (0, 1, (0, 0.7))])
def test_it_leaves_room_for_a_body_round_legs_that_never_moved(velocity, turn_rate, place):
    robot = Robot(shins(*place))
    assert robot.drive(6, velocity, turn_rate)[-1] == 0
    assert 0.145 < robot.least_gap < 0.25


def test_a_narrow_corridor_and_a_jittery_planner_cost_nothing():
    robot = Robot(wall((-2, 0.55), (5, 0.55)), wall((-2, -0.55), (5, -0.55)))
    assert robot.drive(3, 1, jitter=0.08).mean() > 0.99


def test_a_doors_jambs_are_not_taken_for_legs():
    jambs = [shapely.box(1.5, side * 0.37, 1.65, side * 3).exterior for side in (1, -1)]
    assert (Robot(*jambs).drive(8, 0.3) == 1).all()


def test_whatever_increases_the_clearance_passes_and_nothing_else():
    docked = (wall((0.63, -1), (0.63, 1)),)
    assert (Robot(*docked).drive(2, -0.5) == 1).all()
    assert not Robot(*docked).drive(2, 0.05).any()
    assert not Robot(*docked).drive(2, 0, 0.5).any()
    assert Robot(wall((-3, 0.295), (5, 0.295))).drive(3, 0.4, -0.1).mean() > 0.95


@pytest.mark.parametrize("lidar", [losing(np.inf, 0, 360), losing(np.inf, 0, 50), losing(0, 0, 180), losing(0, 10, 40)])
def test_a_sector_that_goes_blind_is_not_free_until_it_sees_again(lidar):
    robot = Robot()
    robot.drive(1, 1)
    robot.lidar = lidar
    assert robot.drive(25, 1)[-30:].max() == 0 and robot.hazard is Hazard.UNKNOWN_SPACE
    assert robot.place.real < 3
    robot.lidar = lambda ranges: ranges
    assert (robot.drive(1, 1)[1:] == 1).all()


def test_indoors_a_lidar_that_never_had_a_return_is_blind():
    indoors = dataclasses.replace(WORLD, walls=Walls.of([[0, 1]]))
    assert Robot(world=indoors, lidar=losing(np.inf, 0, 360)).drive(2, 1).max() < 0.1
    assert Robot(lidar=losing(np.inf, 0, 360)).drive(2, 1).min() == 1


def test_passing_the_end_of_a_wall_into_the_open_is_no_blindness():
    robot = Robot(wall((-3, 0.35), (2, 0.35)), lidar=lambda ranges: np.where(ranges < 3, ranges, np.inf))
    assert (robot.drive(3.5, 1) == 1).all()


def test_a_blind_crawl_ends_and_waiting_does_not_renew_it():
    robot = Robot(lidar=losing(0, 180, 90))
    assert robot.drive(40, -0.5)[:10] == pytest.approx(0.1)
    assert robot.place.real == pytest.approx(-BLIND_DISTANCE, abs=0.04)


def test_it_backs_up_a_little_the_way_that_it_came_but_not_after_long():
    for waited, is_quick in ((0.5, True), (8, False)):
        robot = Robot(lidar=losing(0, 180, 90))
        robot.drive(2, 0.5), robot.drive(waited, 0)
        assert (robot.drive(1, -0.15).mean() > 0.6) == is_quick


@pytest.mark.parametrize("value", [0, np.inf])
def test_legs_that_come_within_range_min_are_not_forgotten(value):
    robot = Robot(shins(3, 0), lidar=lambda ranges: np.where(ranges < 1.2, value, ranges), range_min=1.2)
    assert robot.drive(30, 0.4)[-100:].max() == 0 and robot.least_gap > 0.145


def test_specks_and_stray_invalid_beams_cost_nothing():
    random = np.random.default_rng(1)

    def lidar(ranges):
        ranges[random.integers(0, 360, 20)], ranges[random.integers(170, 190)] = 0, random.uniform(0.7, 1.5)
        return ranges

    assert Robot(lidar=lidar).drive(3, 1).mean() > 0.95


@pytest.mark.parametrize(
    ("degrees", "velocity", "turn_rate", "is_limited"),
    [(70, 1, 0, False), (70, 0.5j, 0, True), (70, 0, 1, True), (270, 0.5j, 0, False), (270, -0.5, 0, True)],
)
def test_a_detector_must_see_where_every_part_of_the_body_goes(degrees, velocity, turn_rate, is_limited):
    world = dataclasses.replace(WORLD, sensor=Sensor(field_of_view=degrees))
    layer, nobody = FreeSpace(world), Points(np.zeros(0, dtype=int), np.zeros(0, dtype=complex))
    layer.update(0.0, pose(), detector_survey(world, pose(), nobody))
    (share,) = layer.limit(twists(velocity, turn_rate), twists(0), twists(0)).shares
    assert share < 0.15 if is_limited else share == 1


def test_many_scenes_at_once_get_the_limits_that_each_would_alone():
    random, things = np.random.default_rng(2), [ROOM, shins(1.2, 0.3), wall((-2, -0.6), (3, -0.5))]
    places, yaws = random.normal(0, 0.05, 60).view(complex), random.normal(0, 0.1, 30)
    ranges = np.array([losing(0, 180, 90)(cast(things, *one)) for one in zip(places, yaws, strict=True)], np.float32)
    scans, robots = Scans(ranges, places, yaws + ANGLES[0], np.radians(1), 10.0), Poses(places, np.exp(1j * yaws))
    asked = Twists(random.normal(0, 0.5, 60).view(complex), random.normal(0, 0.5, 30))

    def shares(kept):
        layer, chosen = FreeSpace(WORLD, 30), Twists(*(field[kept] for field in asked))
        layer.update(0.0, robots, Surveyor(WORLD).survey(0.1, robots, scans))
        layer.keep(kept)
        return layer.limit(chosen, chosen, chosen).shares

    together = shares(np.ones(30, dtype=bool))
    assert together == pytest.approx(np.concatenate([shares(one) for one in np.eye(30, dtype=bool)]))
    assert len(set(together)) > 10


def test_surroundings_reach_the_gate_whole_or_not_at_all():
    survey = Surveyor(WORLD).survey(0.1, pose(), scans_of(cast([ROOM, shins(1, 0)], 0j, 0.0)))
    sent = Surroundings(Motion(7, 1 + 2j, 0.5, 0.3 + 0j, 0.1), survey._replace(views=survey.views * 2), Hazard.PERSON)
    np.testing.assert_equal(Surroundings.unpack(7, sent.pack()), sent)
    for damaged in (sent.pack()[:-1], sent.pack()[:100], sent.pack() * np.nan, np.zeros(0)):
        with pytest.raises(InputError, match="malformed"):
            Surroundings.unpack(7, damaged)
