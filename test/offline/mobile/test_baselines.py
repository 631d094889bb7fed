"""The rules that a braking robot's controller is set against, and how the two are compared."""

import dataclasses
import json

import numpy as np
import pytest
import yaml

from deepdecs.mobile.baselines import Nav2Approach, Nav2Slowdown, Nav2Stop, ProtectiveField, Yielding, nav2_parameters
from deepdecs.mobile.comparison import LegSample, standing_of
from deepdecs.mobile.results import Standing
from deepdecs.mobile.rollouts import View, drive, ungated
from deepdecs_ros.mobile.motion import VelocityState
from deepdecs_ros.mobile.scenes import Arcs
from deepdecs_ros.mobile.timetable import Present, Timetable
from deepdecs_ros.mobile.tracker import Tracked
from deepdecs_ros.mobile.tracks import Tracks
from deepdecs_ros.mobile.walls import Walls
from deepdecs_ros.sim.csv_files import read_clean_tracks
from deepdecs_ros.sim.rates import BlockSums
from deepdecs_ros.sim.site import Site
from support.braking_bundle import WORLD

ORIGIN, HEADING = 5 - 2j, np.exp(2j)


def shares(rule, places, velocity=0j, curvature=0.0):
    """For a robot at full speed that has one person at each of these places, in its own frame, in turn.

    Whoever stands faces the robot, with a shin of about 6 cm about 10 cm to either side.
    """
    places = np.array(places, dtype=complex)
    ones, scenes = np.ones(len(places)), np.arange(len(places))
    motion = (ORIGIN + HEADING * places, HEADING * velocity * ones)
    people = Tracked(scenes, scenes, *motion * 3, ones, 0 * ones)
    arcs, velocity_state = (
        Arcs(ORIGIN * ones, HEADING * ones, curvature * ones, ones, ones),
        VelocityState(ones, np.ones((len(places), 3))),
    )
    # They walk up along the robot's heading, and stop.
    paths = motion[0][:, None] + HEADING * np.array([1, 0, 0])
    timetable = Timetable(Tracks.of(np.tile([0.0, 1, 3], len(places)), np.repeat(scenes, 3), paths.ravel()), 0.1)
    present = Present(scenes, np.flatnonzero(timetable.frames == 25), motion[0])
    return rule(View(rule.world, scenes, ones, arcs, velocity_state, people, None, present, timetable)).shares.tolist()


@pytest.mark.parametrize(
    ("kind", "expected"),
    [(Nav2Stop, [0, 0, 1, 1, 1]), (Nav2Slowdown, [0, 0.3, 1, 1, 1]), (ProtectiveField, [0, 0, 1, 1, 1])],
)
def test_the_zone_that_is_written_for_nav2_is_set_off_by_shins_and_not_by_a_body(kind, expected):
    rule = kind(WORLD, 1.2)
    written = yaml.safe_load(nav2_parameters(rule.nav2_polygons()))["collision_monitor"]["ros__parameters"]
    front, side = json.loads(written[written["polygons"][-1]]["points"])[0]
    assert shares(rule, [0.6, front + 0.04, front + 0.09, 1 + (side + 0.22) * 1j, -0.4]) == expected
    assert written[written["observation_sources"][0]] == {"type": "scan", "topic": "scan"}


def test_approach_scales_the_speed_by_the_time_to_collision():
    """A footprint of 0.3 m meets the shins of someone at 1.4 m after a good second, of the two allowed."""
    assert shares(Nav2Approach(WORLD, 0), [1.4, 0.3, 2.45, 1 + 0.55j, -0.6]) == pytest.approx([0.5, 0, 1, 1, 1])


def test_approach_sweeps_a_polygon_and_writes_it_out():
    corners = ((0.8, 0.2), (-0.2, 0.2), (-0.2, -0.2), (0.8, -0.2))
    rule = Nav2Approach(dataclasses.replace(WORLD, radius=0.83, footprint=corners), 0.1)
    assert shares(rule, [2.01, 1.5 + 0.55j]) == pytest.approx([0.5, 1])
    written = json.loads(rule.nav2_polygons()["Approach"]["points"])
    assert written == [[0.9, 0.3], [-0.3, 0.3], [-0.3, -0.3], [0.9, -0.3]]


def test_walls_set_off_a_zone_and_slow_the_approach():
    def between(*walls):
        return dataclasses.replace(WORLD, walls=Walls.of(ORIGIN + HEADING * np.array(walls)))

    corridor, dead_end = between([-3 + 0.7j, 5 + 0.7j], [-3 - 0.7j, 5 - 0.7j]), between([1.35 - 2j, 1.35 + 2j])
    rules = (Nav2Stop(corridor, 0.6), Nav2Stop(corridor, 1.0), Nav2Approach(corridor, 0.1), Nav2Approach(dead_end, 0))
    assert [shares(rule, [-5])[0] for rule in rules] == pytest.approx([1, 0, 1, 0.5])


def test_approach_follows_a_bend():
    """On a circle of 1 m to the left, the person is a quarter turn on, and met after about 1.1 s."""
    assert shares(Nav2Approach(WORLD, 0), [1 + 1j, 1 - 1j, 1.8], curvature=1.0) == pytest.approx([0.55, 1, 1], abs=0.06)


def test_a_protective_field_is_as_long_as_the_robot_needs_to_stop():
    """0.1 m in a frame, 0.2 m of latency and 0.5 m of braking; the radius and the supplement add 0.4 m."""
    assert shares(ProtectiveField(WORLD, 0.1), [1.24, 1.28, 0.5 + 0.5j, 0.5 + 0.62j]) == [0, 1, 0, 1]


def test_yielding_slows_for_someone_who_crosses_and_keeps_going_to_get_out_of_their_path():
    assert shares(Yielding(WORLD, 0.1), [2.2 - 2.2j, 0.5 - 2j, -3], velocity=1j) == [0.5, 1, 1]


@pytest.fixture
def site_of(shared):
    world = dataclasses.replace(WORLD, sensor=dataclasses.replace(WORLD.sensor, noise=0.0))
    return lambda name: Site.of_whole(world, read_clean_tracks(shared / "cases" / "crowd" / name), [0])


def test_yielding_is_about_as_strong_as_an_outside_one_on_real_people(site_of):
    """That one has 0.15 of never waiting's contacts at fault and 0.83 of all, for 19 % more time."""
    site = site_of("eth.csv")
    legs = site.legs(600)
    ours, heedless = (drive(site, legs, one).block_sums() for one in (Yielding(site.world, 0.3), ungated))
    assert ours.at_fault.sum() < 0.2 * heedless.at_fault.sum()
    assert ours.any_contact.sum() < 0.95 * heedless.any_contact.sum()
    assert ours.extra_time.value < 0.22


def test_a_thirtieth_of_a_quiet_sites_legs_give_the_rates_of_all(site_of):
    site = site_of("forum.csv")
    legs = site.legs(30_000)
    run, sample = drive(site, legs, ungated), LegSample.of(site, legs, 1000)
    estimated = sample.block_sums(run.outcomes.only(sample.drawn))
    assert sample.legs.count == 1000
    assert estimated.legs.sum() == pytest.approx(30_000, rel=0.02)
    # A plain sample would hold 13 contacts at fault, and be off by over a quarter as often as not.
    for quantity in ("at_fault", "any_contact"):
        assert estimated.rate(quantity).value == pytest.approx(run.block_sums().rate(quantity).value, rel=0.12)


def sums(at_fault, any_contact, extra_time, seed):
    random, ones = np.random.default_rng(seed), np.ones(30)
    contacts = {"at_fault": random.poisson(at_fault, 30), "any_contact": random.poisson(any_contact, 30)}
    return BlockSums(1000 * ones, seconds_waited=extra_time * ones, seconds_driven=ones, **contacts)


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ((20, 60, 0.1), Standing.AS_GOOD),
        ((30, 60, 0.1), Standing.WORSE),
        ((20, 75, 0.1), Standing.WORSE),
        ((12, 60, 0.1), Standing.BETTER),
        ((12, 75, 0.1), Standing.AS_GOOD),
        ((30, 60, 0.05), Standing.AS_GOOD),  # it has only so many more as the time that it saves is worth
        ((20, 60, 0.05), Standing.BETTER),
    ],
)
def test_a_rule_is_beaten_only_if_it_is_clearly_worse_for_the_same_time(rule, expected):
    curve = [{"extra_time": time, "at_fault": 0.04 - 0.2 * time, "any_contact": 0.06} for time in (0, 0.2)]
    assert standing_of(sums(*rule, seed=1), sums(20, 60, 0.1, seed=2), curve) is expected
