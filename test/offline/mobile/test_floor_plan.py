"""Studies with walls and a footprint, from `init` to the rollouts."""

import dataclasses
import json

import numpy as np
import pytest

from deepdecs.api.studies import load_study
from deepdecs.io.maps import OccupancyGrid, map_files
from deepdecs.mobile.crowd import Crowd
from deepdecs.mobile.ground_truth import harms_by_phantom
from deepdecs.mobile.rollouts import Choice, drive, ungated
from deepdecs.mobile.study import WorldConfig
from deepdecs_ros.mobile.blind_corners import is_phantom
from deepdecs_ros.mobile.changes import Changes
from deepdecs_ros.mobile.labels import AT_FAULT, degrees_of_harm
from deepdecs_ros.mobile.motion import motion_of
from deepdecs_ros.mobile.primitives import STEPS, forecast
from deepdecs_ros.mobile.scenes import Arcs
from deepdecs_ros.mobile.walls import Walls
from deepdecs_ros.sim.csv_files import tracks_csv
from deepdecs_ros.sim.robot.runner import LegRunner
from support.command import deepdecs
from support.crowds import wanderers
from support.one_leg import ROBOT, one_leg

CORNERS = [[0.6, 0.25], [0.6, -0.25], [-0.2, -0.25], [-0.2, 0.25]]
MOTION = ["--speed", 1, "--latency", 0.1, "--acceleration", 0.6, "--deceleration", 1]
FLAGS = [*MOTION, "--footprint", json.dumps(CORNERS)]
#: A corridor along x, and one that crosses it from x = 2.6 to 4.
ARMS = [-3 - 0.7j, 2.6 - 0.7j, 2.6 - 9j, 4 - 9j, 4 - 0.7j, 9 - 0.7j]
JUNCTION = Walls.of_rings([[*ARMS, *np.conj(ARMS[::-1])]])


def polygon_world(**keys):
    return WorldConfig.model_validate({**ROBOT, "radius": None, "footprint": CORNERS, "patience": 5, **keys}).settings


def crowd_of(folder):
    study = load_study(folder / "study.yaml")
    return Crowd(study.crowd, study.world, study.seed)


@pytest.fixture
def two_rooms(tmp_path, monkeypatch):
    """A map of 24 × 10 m, with a wall at x = 12 that has a door at its top."""
    monkeypatch.chdir(tmp_path)
    free = np.ones((100, 240), dtype=bool)
    free[:85, 119:121] = False
    for name, content in map_files(OccupancyGrid(free, 0.1, 0j), "rooms").items():
        (tmp_path / name).write_bytes(content)
    return "rooms.yaml"


def test_a_lidar_without_a_recording_gets_a_building_in_which_box2d_drives_as_the_rollouts_do(tmp_path):
    assert deepdecs("init", tmp_path, "--scan", "--mount", "0.3,0,0", *FLAGS).code == 0
    study = tmp_path / "study.yaml"
    study.write_text(study.read_text().replace("arrivals: 10, duration: 14400", "arrivals: 30, duration: 900"))
    site = crowd_of(tmp_path).site("validation")
    assert site.world.walls and site.world.sensor.mounts == ((0.3, 0, 0),)
    assert sorted(map(list, site.world.footprint)) == sorted(CORNERS)
    legs = site.legs(6)
    ours = drive(site, legs, ungated).outcomes
    theirs = LegRunner(site.world, site.tracks, legs, [0], Changes()).ungated().outcomes()
    assert ours.seconds == pytest.approx(theirs.seconds, rel=0.08)
    assert ours.touched.any() and (ours.touched != theirs.touched).sum() <= 1


def test_a_route_is_planned_through_the_door_of_a_map(two_rooms, tmp_path):
    assert deepdecs("init", "site", "--map", two_rooms, "--route", "9,2,15,2", *FLAGS).code == 0
    points = crowd_of(tmp_path / "site").world.paths.points(0)
    assert 8.7 < points[np.abs(points.real - 12).argmin()].imag < 9.8


def test_legs_keep_to_the_part_of_a_map_where_people_were_recorded(two_rooms, write, tmp_path):
    tracks = wanderers(0)
    recorded = ["--tracks", write("people.csv", tracks_csv(tracks)), "--agent-radius", 0.25, "--leg", 4]
    assert deepdecs("init", "site", "--map", two_rooms, *recorded, *FLAGS).code == 0
    assert np.array(crowd_of(tmp_path / "site").world.routes)[:, ::2].max() < tracks.positions.real.max() + 1.5

    write("people.csv", tracks_csv(dataclasses.replace(tracks, positions=tracks.positions + 50)))
    assert "both must be in the same frame" in deepdecs("init", "other", "--map", two_rooms, *recorded, *FLAGS).err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--footprint", "[[1,1],[2,1],[2,2]]"], "--footprint: the footprint does not enclose"),
        (["--footprint", "0.9x0.6"], "--footprint: a footprint is a list"),
        (["--footprint", json.dumps(CORNERS), "--radius", 0.3], "either --radius or --footprint"),
        (["--scan", "--mount", "0.3,0"], "--mount: "),
        (["--map", "missing.yaml"], "missing.yaml"),
        (["--map", "rooms.yaml", "--route", "9,2,12,2,15,2"], "does not fit between the walls on route 1"),
        (["--map", "rooms.yaml", "--route", "9,2,15,2", "--radius", 0.9], "does not fit between the walls"),
    ],
)
def test_a_slip_is_named_and_nothing_is_written(two_rooms, tmp_path, flags, message):
    result = deepdecs("init", "site", *MOTION, *flags)
    assert (result.code, message in result.err, (tmp_path / "site").exists()) == (2, True, False), result.err


@pytest.mark.parametrize(
    ("person", "touched", "impact"),
    [
        pytest.param((3 + 0.58j, 0, -5), False, 0, id="inside the circumscribed circle"),
        pytest.param((3 + 0.2j, 0, -5), True, 1, id="at the flat front"),
        pytest.param((3 + 0.49j, 0, -5), True, 0.6, id="at a corner"),
        pytest.param((3 + 4.6j, -1j, -5), True, 0, id="walks into its side"),
    ],
)
def test_contacts_are_with_the_polygon(person, touched, impact):
    outcomes = one_leg([person], world=polygon_world()).outcomes
    assert (outcomes.touched[0], outcomes.impact[0]) == (touched, pytest.approx(impact, abs=0.02))


@pytest.mark.parametrize(("facing", "aside", "is_hit"), [(1, 0.7, False), (-1, 0.5, True), (1j, 0.7, True)])
def test_labels_sweep_the_polygon_in_any_direction_of_travel(facing, aside, is_hit):
    """Going sideways to its right, its long nose is on the left."""
    world = polygon_world()
    arcs = Arcs(*(np.array([one]) for one in (0j, 1 + 0j, 0.0, 1.0, facing + 0j)))
    plans = forecast(world, arcs, motion_of(world).at_rest(1))
    degrees = degrees_of_harm(world, arcs, np.full((1, STEPS + 1), 1.2 + 1j * aside), plans)
    assert degrees[0, 0].max() == AT_FAULT * is_hit


@pytest.mark.parametrize("sensor", [{}, {"scan": 2}])
def test_walls_hide_someone_until_they_come_round_the_corner(sensor):
    world = dataclasses.replace(polygon_world(sensor=sensor), walls=JUNCTION)
    looks = one_leg(
        [(3.2 + 6j, -1j, -2)], lambda view: Choice(np.zeros(1)), dataclasses.replace(world, patience=7)
    ).looks
    first_seen = looks["time"][looks["people"] > 0][0]
    assert 6 - 0.7 * 3.2 / 2.6 - 0.1 < first_seen < 6


@pytest.mark.parametrize(("person", "sides"), [((3.0 + 5.4j, -1.5j, -2), {1}), ((3.2 + 8j, 0, -2), set())])
def test_a_phantom_is_labelled_by_who_came_out_there(person, sides):
    world, blamed = dataclasses.replace(polygon_world(sensor={"scan": 2}), walls=JUNCTION), set()

    def decide(view):
        degrees = harms_by_phantom(view, np.rint(view.times / world.frame_seconds).astype(int))
        blamed.update(np.sign(view.people.positions.imag)[is_phantom(view.people) & degrees.any(axis=1)].tolist())
        return Choice(np.ones(1))

    one_leg([person], decide, world, free_space=True)
    assert blamed == sides
