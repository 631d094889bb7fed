"""The Box2D robot against figures worked out by hand. No ROS: commands go straight to the wheels."""

import dataclasses

import numpy as np
import pytest
import shapely

from deepdecs.mobile import rollouts
from deepdecs.mobile.building import generate_building
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.changes import Changes
from deepdecs_ros.mobile.paths import Paths
from deepdecs_ros.mobile.walls import Walls
from deepdecs_ros.mobile.world import Sensor, World
from deepdecs_ros.sim.roadmap import Roadmap
from deepdecs_ros.sim.robot.episode import Episode, LegRequest, Scene, drive_ungated
from deepdecs_ros.sim.robot.giving_way import GivingWay
from deepdecs_ros.sim.robot.pedestrians import AsRecorded
from deepdecs_ros.sim.robot.runner import LegRunner
from deepdecs_ros.sim.site import Site
from support.crowds import paths, wanderers

WORLD = World(1.0, 0.3, 0.3, 4.0, look=0.2, latency=0.2, acceleration=0.5, deceleration=1.0, slow=0.4)
#: Map coordinates, which single precision could not hold.
FAR = 500_000 + 4_000_000j
REQUEST = LegRequest(10.0, FAR + np.linspace(0, 4, 41), 1.0)
ROOM = Walls.of_rings([[-3 - 2j, 20 - 2j, 20 + 2j, -3 + 2j]])
RECTANGLE = dataclasses.replace(WORLD, radius=0.55, footprint=((0.45, 0.3), (0.45, -0.3), (-0.45, -0.3), (-0.45, 0.3)))


def among(*people, world=WORLD, behaviour=None, walls=None):
    tracks = paths(*([(time, FAR + place) for time, place in person] for person in people)) if people else None
    return Scene(world, tracks, FAR + (walls or Walls()).segments, behaviour or AsRecorded())


def standing(place):
    return [(0, place), (1000, place)]


def parked_among(*places, walls=None, **sensor):
    world = dataclasses.replace(WORLD, sensor=Sensor(**sensor))
    episode = Episode(among(*map(standing, places), world=world, walls=walls), REQUEST, np.random.default_rng(0))
    episode.advance()
    return episode


def drive(scene, stop_at):
    episode = Episode(scene, REQUEST, np.random.default_rng(0))
    while not episode.has_ended:
        episode.command(*(episode.planner_command() if episode.seconds < stop_at - 1e-6 else (0.0, 0.0)))
        episode.advance()
    return episode


@pytest.mark.parametrize(("changes", "seconds"), [({}, 0.2 + 2 + 3), ({"latency": 0, "acceleration": None}, 4)])
def test_a_leg_takes_its_latency_and_its_ramp(changes, seconds):
    log = drive_ungated(among(world=dataclasses.replace(WORLD, **changes)), REQUEST)
    assert log.seconds == pytest.approx(seconds, abs=0.01)
    assert (log.stops, log.given_up, log.touched) == (0, False, False)


def test_it_brakes_late_and_with_limited_force_and_gives_up_in_the_end():
    episode = drive(among(world=dataclasses.replace(WORLD, patience=5)), stop_at=2.5)
    assert episode.robot.position == pytest.approx(1 + 0.3 + 0.2 + 0.5, abs=0.01)  # ramp, cruise, latency, braking
    assert (episode.log.stops, episode.log.given_up, episode.log.seconds) == (1, True, pytest.approx(7.5))


@pytest.mark.parametrize(
    ("person", "impact"),
    [
        (standing(3), 1.0),
        (standing(3 + 0.48j), 0.6),  # a glancing blow
        (standing(0.85), 0.5),  # still on the ramp
        ([(10, -3), (14, 5)], 0.0),  # overtakes it
        ([(13.2, 2.3), (20, 2.3)], 0.0),  # appears within reach
        (standing(2 + 0.61j), None),
        ([(8, 0), (9.5, 3j)], None),  # gone before the leg is ready
    ],
)
def test_the_impact_is_the_speed_towards_the_person_as_a_contact_begins(person, impact):
    log = drive_ungated(among(person), REQUEST)
    assert (log.impact if log.touched else None) == pytest.approx(impact, abs=0.02)


def test_someone_who_walks_into_the_waiting_robot_touches_it_while_standing():
    log = drive(among([(15, 2 + 3j), (19, 2 - 3j)], world=dataclasses.replace(WORLD, patience=9)), stop_at=2.5).log
    assert (log.touched, log.impact, log.standing_contact, log.segments[0].contact) == (True, 0, True, False)


def test_the_detector_has_a_range_and_a_field_of_view_and_people_hide_each_other():
    places = [2, 4 + 0.39j, 4 - 0.41j, 8.1j, -1 + 1.1j, -1 - 0.9j]
    assert parked_among(*places).read().ids.tolist() == [5, 4, 2, 1, 0]
    seen = parked_among(*places, field_of_view=270, occlusion=True).read()
    assert seen.places == pytest.approx([-1 + 1.1j, 4 - 0.41j, 2], abs=1e-5)


@pytest.mark.parametrize(("dropout_time", "frames"), [(0.4, 4), (None, 1.25)])
def test_misses_have_their_share_and_their_length_and_noise_its_size(dropout_time, frames):
    episode = parked_among(2, noise=0.05, dropouts=0.2, dropout_time=dropout_time)
    readings = [episode.read().places for _ in range(8000)]
    missed = np.array([not len(places) for places in readings])
    assert missed.mean() == pytest.approx(0.2, abs=0.025)
    assert missed.sum() / (np.diff(missed.astype(int)) > 0).sum() == pytest.approx(frames, rel=0.12)
    assert np.concatenate(readings).imag.std() == pytest.approx(0.05, rel=0.05)


def test_the_lidar_sees_two_shins_and_the_walls_within_its_range():
    [(first, spacing, ranges)] = parked_among(1, walls=ROOM, scan=2, field_of_view=270).read()
    bearings = first + spacing * np.arange(len(ranges))
    assert np.degrees(bearings[[0, -1]]) == pytest.approx([-135, 135])
    points = ranges[np.isfinite(ranges)] * np.exp(1j * bearings[np.isfinite(ranges)])
    on_a_wall = np.isclose(np.abs(points.imag), 2, atol=1e-4)
    assert np.isinf(ranges[270]) and on_a_wall.sum() > 400
    shins = points[~on_a_wall]
    assert np.abs(shins.real - 1 + 1j * (np.abs(shins.imag) - 0.1)) == pytest.approx(0.055, abs=1e-3)
    assert (shins.imag > 0).sum() == (shins.imag < 0).sum() > 5


def test_walls_hide_people_from_the_detector():
    assert parked_among(3 + 1j, 3 + 3j, walls=ROOM).read().places == pytest.approx([3 + 1j], abs=1e-5)


def test_each_lidar_measures_from_its_mount_what_shapely_measures():
    walls, mounts = generate_building([0]), ((0.4, 0.25, 0.8), (-0.4, -0.25, -2.4))
    walls = Walls.of(walls.segments - Roadmap(walls, 0.6).random_paths(1, 5, [0])[0][0])
    lines = shapely.multilinestrings(walls.segments.view(float).reshape(-1, 2, 2))
    scans = parked_among(walls=walls, scan=0.5, mounts=mounts).read()
    for (x, y, yaw), (first, spacing, ranges) in zip(mounts, scans, strict=True):
        ends = complex(x, y) + 8 * np.exp(1j * (yaw + first + spacing * np.arange(180)))
        hits = lines & shapely.linestrings([[(x, y), (end.real, end.imag)] for end in ends])
        assert ranges == pytest.approx(np.nan_to_num(shapely.distance(shapely.Point(x, y), hits), nan=np.inf), abs=1e-5)


FORKS = (
    (0.9, 0.5),
    (-0.3, 0.5),
    (-0.3, 0),
    (-0.3, -0.5),
    (0.9, -0.5),
    (0.9, -0.4),
    (0.2, -0.4),
    (0.2, 0.4),
    (0.9, 0.4),
)


@pytest.mark.parametrize(
    ("footprint", "person", "metres", "impact"),
    [
        (RECTANGLE.footprint, 3 + 0.25j, 3 - 0.75, 1.0),
        (RECTANGLE.footprint, 3 + 0.48j, 3 - 0.45 - 0.24, 0.8),  # with its corner
        (FORKS, 3, 3 - 0.5, 1.0),  # between the forks
        (RECTANGLE.footprint, 3 + 0.605j, None, None),
    ],
)
def test_a_polygon_touches_people_with_its_own_outline(footprint, person, metres, impact):
    log = drive_ungated(
        among(standing(person), world=dataclasses.replace(WORLD, radius=1.1, footprint=footprint)), REQUEST
    )
    assert (log.contact_place, log.impact) == pytest.approx((metres, impact), abs=0.03) if metres else not log.touched


@pytest.mark.parametrize(("door", "impact"), [(0.61, 0), (0.59, 1)])
def test_a_wall_is_a_contact(door, impact):
    jambs = Walls.of([(3 + side * door / 2, 3 + side) for side in (1j, -1j)])
    log = drive_ungated(among(world=RECTANGLE, walls=jambs), REQUEST)
    assert (log.touched_wall, log.touched, log.impact) == (impact, impact, pytest.approx(impact, abs=0.01))


@pytest.mark.parametrize("motion", [{}, {"latency": 0.5, "deceleration": 0.5}])
def test_in_a_building_it_keeps_off_the_walls_and_slows_for_bends_and_the_goal(motion):
    world = dataclasses.replace(RECTANGLE, walls=generate_building([5]), **motion)
    for vias in Roadmap(world.walls, world.radius, world.footprint).random_paths(12, 10, [0]):
        order = LegRequest(10.0, FAR + Paths.through([vias.tolist()]).points(0), 1.0)
        episode, turn_rates = Episode(among(world=world, walls=world.walls), order, np.random.default_rng(0)), []
        while not episode.has_ended:
            episode.command(*episode.planner_command())
            episode.advance()
            turn_rates.append(episode.robot.turn_rate)
        assert not episode.log.touched
        assert np.abs(turn_rates).max() < 1.3
        assert abs(episode.robot.velocity) < 0.25 and abs(episode.origin + episode.robot.position - episode.goal) < 0.1


def test_it_follows_a_route_round_its_corners_at_the_routes_speed():
    world = dataclasses.replace(WORLD, routes=((0, 0, 0, 6),), vias=(((4, 0), (4, 3), (0, 3)),), route_speeds=(0.8,))
    site = Site.of_whole(world, wanderers(0), [0])
    runner = LegRunner(world, site.tracks, site.legs(1), [0], Changes())
    episode, line, astray = runner.begin(), world.paths.points(0, 0.01), []
    while not episode.has_ended:
        episode.command(*episode.planner_command())
        episode.advance()
        astray.append(np.abs(episode.robot.position - line).min())
    assert max(astray) < 0.1
    assert episode.log.seconds == pytest.approx(0.2 + 0.8 + world.leg_lengths[0] / 0.8, rel=0.02)


def test_people_who_react_step_aside_and_still_arrive_on_time():
    head_on = [(8, 8 + 0.1j), (20, -4 + 0.1j)]
    assert drive_ungated(among(head_on), REQUEST).impact > 0.9
    episode = Episode(
        among(head_on, behaviour=GivingWay(WORLD)),
        REQUEST._replace(points=FAR + np.linspace(0, 8, 81)),
        np.random.default_rng(0),
    )
    while not episode.has_ended:
        episode.command(*episode.planner_command())
        episode.advance()
    assert not episode.log.touched
    assert abs(episode.people[0] - FAR - (8 + 0.1j - (episode.seconds + 2))) < 0.05


def test_it_finds_the_contacts_that_the_bulk_engine_finds():
    site = Site.of_whole(WORLD, wanderers(2, people=400), [0])
    legs = site.legs(25)
    own = LegRunner(WORLD, site.tracks, legs, [0], Changes()).ungated().outcomes()
    in_bulk = rollouts.drive(site, legs, rollouts.ungated).outcomes
    assert own.touched.tolist() == in_bulk.touched.tolist() and own.touched.sum() > 5
    assert own.impact == pytest.approx(in_bulk.impact, abs=0.03)
    assert own.seconds == pytest.approx(in_bulk.seconds, abs=0.01)


def test_skipping_the_legs_that_meet_nobody_changes_nothing():
    world = dataclasses.replace(WORLD, sensor=Sensor(range=2))
    site = Site.of_whole(world, wanderers(1, people=50), [0])
    runners = [LegRunner(world, site.tracks, site.legs(30), [0], Changes(), skips=skips) for skips in (True, False)]
    skipping, driving = (runner.ungated() for runner in runners)
    assert 3 < runners[0].legs_skipped < 25 and driving.outcomes().touched.any()
    assert np.array(list(skipping.drives())) == pytest.approx(np.array(list(driving.drives())), abs=0.02)


@pytest.mark.parametrize("change", [{"latency": -1}, {"deceleration": 0}, {"noise": float("nan")}, {"dropouts": 1}])
def test_an_impossible_change_is_refused_by_name(change):
    with pytest.raises(InputError, match=next(iter(change))):
        Changes(**change)
