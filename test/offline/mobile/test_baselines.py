"""The rules that a braking robot's controller is set against, and how the two are compared."""

import dataclasses
import json

import numpy as np
import pytest
from matplotlib.path import Path

from deepdecs.mobile.baselines import Nav2Approach, Nav2Slowdown, Nav2Stop, ProtectiveField, Yielding
from deepdecs.mobile.comparison import LegSample, standing_of
from deepdecs.mobile.results import Standing
from deepdecs.mobile.rollouts import View, drive, ungated
from deepdecs_ros.mobile.motion import VelocityState
from deepdecs_ros.mobile.scenes import Ways
from deepdecs_ros.mobile.tracker import Tracked
from deepdecs_ros.sim.csv_files import read_clean_tracks
from deepdecs_ros.sim.rates import BlockSums
from deepdecs_ros.sim.site import Site
from support.braking_bundle import WORLD

ORIGIN, HEADING = 5 - 2j, np.exp(2j)


def shares(rule, places, velocity=0j):
    """For a robot at full speed that has one person at each of these places, in its own frame, in turn."""
    places = np.array(places, dtype=complex)
    ones, scenes = np.ones(len(places)), np.arange(len(places))
    motion = (ORIGIN + HEADING * places, HEADING * velocity * ones)
    people = Tracked(scenes, scenes, *motion * 3, ones, 0 * ones)
    ways, pace = Ways(ORIGIN * ones, HEADING * ones, 0 * ones, ones), VelocityState(ones, np.ones((len(places), 3)))
    return rule(View(rule.world, scenes, ones, ways, pace, people, None, None, None)).shares.tolist()


@pytest.mark.parametrize("kind", [Nav2Stop, Nav2Slowdown, ProtectiveField])
def test_the_parameters_written_for_nav2_give_the_zones_that_were_driven(kind):
    rule, random = kind(WORLD, 1.2), np.random.default_rng(0)
    places = random.uniform(-1, 3, 300) + 1j * random.uniform(-2, 2, 300)
    outlines = places[:, None] + 0.2 * np.exp(2j * np.pi * np.arange(72) / 72)  # what a scanner would hit
    expected = np.ones(len(places))
    for polygon in rule.nav2_polygons().values():
        points = np.column_stack([outlines.real.ravel(), outlines.imag.ravel()])
        hit = Path(json.loads(polygon["points"])).contains_points(points).reshape(outlines.shape).any(axis=1)
        expected[hit] = np.minimum(expected[hit], 0 if polygon["action_type"] == "stop" else polygon["slowdown_ratio"])
    assert len(set(expected)) == 1 + len(rule.nav2_polygons())
    assert shares(rule, places) == expected.tolist()


def test_approach_scales_the_speed_by_the_time_to_collision():
    """With the footprint 0.3 m and the body 0.2 m, someone at 1.55 m is a good second away, of the two allowed."""
    assert shares(Nav2Approach(WORLD, 0), [1.55, 0.4, 2.6, 1 + 0.6j, -0.6]) == pytest.approx([0.5, 0, 1, 1, 1])


def test_a_protective_field_is_as_long_as_the_robot_needs_to_stop():
    """0.1 m in a frame, 0.2 m of latency and 0.5 m of braking; the radius, the supplement and a body add 0.6 m."""
    assert shares(ProtectiveField(WORLD, 0.1), [1.39, 1.41, 0.5 + 0.59j, 0.5 + 0.61j]) == [0, 1, 0, 1]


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
