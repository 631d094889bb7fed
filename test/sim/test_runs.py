"""Runs in bulk, beside cases worked out by hand, the robot's own tracker, and an outside recount."""

import dataclasses

import numpy as np
import pytest

from deepdecs_ros.bundle.format2 import drivers
from deepdecs_ros.bundle.format2.driving import IdealChoice, drive
from deepdecs_ros.bundle.format2.pacing import SitePace
from deepdecs_ros.bundle.format2.run import IdealRun
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.area import Area
from deepdecs_ros.mobile.tracking import Tracker
from deepdecs_ros.mobile.world import Sensor, World
from deepdecs_ros.sim.csv_files import drives_csv, read_clean_tracks, tracks_csv
from deepdecs_ros.sim.legs import Legs
from deepdecs_ros.sim.site import Site
from support.crowd_bundle import crowd_bundle
from support.crowds import paths, recounted, wanderers

WORLD = World(speed=1.0, radius=0.3, agent_radius=0.3, leg=4.0, patience=5.0)
NOISY = dataclasses.replace(WORLD, sensor=Sensor(range=3.0, noise=0.05, dropouts=0.2, ids=True))


def one_leg(person, choices):
    """From 0 to 4 along x, ready at time 10. It goes once `choices` have run out."""
    site = Site(WORLD, paths(person), Area(0, 0, 4, 4), np.array([[0.0, 20.0]]), [0])
    legs, script = Legs(np.array([100]), np.array([0j]), np.array([4 + 0j]), np.array([0])), iter(choices)
    run = IdealRun(site, legs, drive(site, legs, lambda _: IdealChoice(np.array([next(script, True)]))))
    return {name: values[0] for name, values in run.block_sums().measured.items()}


def appears(time, place):
    return [(time, place), (time + 0.05, place)]


@pytest.mark.parametrize(
    ("person", "driving", "standing"),
    [
        (appears(10.7, 0.7 + 0j), 1, 0),  # while it moves
        (appears(11.3, 1 + 0j), 1, 0),  # within half a second of stopping
        (appears(11.7, 1 + 0j), 0, 1),  # later
        (appears(16.3, 4 + 0j), 1, 0),  # just after arriving
        (appears(16.7, 4 + 0j), 0, 0),  # when the leg is over
    ],
)
def test_contacts_while_driving_and_while_standing_are_counted_apart(person, driving, standing):
    sums = one_leg(person, [True, True, False, False, False, False])
    assert (sums["contacts"], sums["standing_contacts"]) == (driving, standing)
    assert (sums["seconds_waited"], sums["seconds_driven"], sums["given_up"]) == (2, 4, 0)


def test_a_leg_is_given_up_when_patience_runs_out():
    sums = one_leg(appears(0, 9j), [True] + [False] * 50)
    assert (sums["seconds_waited"], sums["seconds_driven"], sums["given_up"]) == (5, 0.5, 1)


def test_the_bulk_run_sees_what_the_robots_tracker_would():
    site = Site.of_whole(NOISY, wanderers(3, people=600), [0])
    rule, views = drivers.constant_velocity(NOISY, 0.2), {}

    def watched(view):
        people, looks, _ = view.sightings
        views.update({(leg, round(view.times[n] * 10)): people.only(looks == n) for n, leg in enumerate(view.legs)})
        return rule(view)

    looks = drive(site, site.legs(25), watched)
    pace, tracker, compared = SitePace(site, 25), Tracker(NOISY), 0
    for leg, time, go in zip(looks.leg, looks.time, looks.go, strict=True):
        at_look = False
        while not at_look:
            seen, at_look = pace.snapshot(), pace.at_look
            live = tracker.update(seen.stamp / 1e9, seen.position, seen.detections.positions, seen.detections.ids)
            pace.step(go)
        in_bulk = views[leg, round(time * 10)]
        for ours, theirs in zip(live, in_bulk.only(np.argsort(in_bulk.ids)), strict=True):
            assert ours == pytest.approx(theirs, abs=1e-6)
        compared += len(live.ids)
    assert compared > 300 and not looks.go.all()
    assert (pace.run().looks.position == looks.position).all()


def test_a_rewind_plays_the_same_frames_up_to_the_same_look():
    pace = SitePace(Site.of_whole(NOISY, wanderers(3, people=600), [0]), 1)
    played = []
    for _ in range(25):
        played.append(pace.snapshot())
        pace.step(True)
    pace.rewind()
    for before in played[-10:]:
        again = pace.snapshot()
        assert again.stamp > played[-1].stamp and not pace.at_look
        assert (again.position, again.detections.positions.tolist()) == (
            before.position,
            before.detections.positions.tolist(),
        )
        pace.step(False)
    assert pace.at_look


@pytest.mark.parametrize("speed", [0.26, 1.5])
def test_an_outside_recount_finds_the_same_contacts_and_time(shared, write, speed):
    world = dataclasses.replace(NOISY, speed=speed)
    site = Site.of_whole(world, wanderers(4, people=400), [0])
    legs = site.legs(300)
    run = IdealRun(site, legs, drive(site, legs, drivers.bundle_driver(crowd_bundle(world), np.random.default_rng(0))))
    theirs = recounted(shared, write("t.csv", tracks_csv(site.tracks)), write("d.csv", drives_csv(run)), world)
    tally = run.tally()
    assert tally.collisions > 5 and run.gives_up.any()
    assert theirs["contact"] == pytest.approx(tally.collisions / 300, rel=1e-4)
    assert theirs["seconds"] == pytest.approx(tally.seconds / 300, rel=1e-4)
    assert (theirs["legs"], theirs["disputed"], theirs["too_fast"], theirs["jumped"]) == (300, 0, 0, 0)


def test_clean_tracks_are_read_back_whole(write):
    tracks = wanderers(0, people=5)
    again = read_clean_tracks(write("t.csv", tracks_csv(tracks)))
    assert (again.positions == tracks.positions).all() and (again.times == tracks.times).all()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id,time,x,y\n1,2,3,4\n", "line 1: expected the header"),
        ("time,id,x,y\n1,2,3,4\n2,2,nan,4\n", "line 3: expected four numbers"),
        ("time,id,x,y\n", "no rows"),
        (b"\xff\xfe", "cannot be read"),
    ],
)
def test_other_tables_are_refused_with_the_place(write, content, message):
    with pytest.raises(InputError, match=f"t.csv.*{message}"):
        read_clean_tracks(write("t.csv", content))
